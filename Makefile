PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint api

demo: .venv/.installed
	$(BIN)/polecast generate crossroads -o out/demo --frames 50
	$(BIN)/polecast view out/demo -o out/demo.png --overwrite

test: .venv/.installed-dev .venv/consumers/.installed $(if $(shell command -v npm),tests/bridge/js/node_modules)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

api: .venv/.installed-dev
	$(BIN)/python docs/make_api.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	$(BIN)/pip install -c constraints.txt --no-deps ouster-sdk trackeval  # the tests' references; their pins clash with ours
	touch $@ .venv/.installed

# Without npm, the one test that uses roslib skips.
tests/bridge/js/node_modules: tests/bridge/js/package.json
	cd tests/bridge/js && npm install --no-package-lock --no-audit --no-fund
	touch $@

# The readers that prove our exports. Their pins clash with ours, so they live apart.
.venv/consumers/.installed: tests/datasets/consumers.txt | $(BIN)/pip
	$(PYTHON) -m venv .venv/consumers
	.venv/consumers/bin/pip install --no-compile -r $<
	touch $@
