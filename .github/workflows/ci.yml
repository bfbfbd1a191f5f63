# This workflow has never been run. Its Linux step, .ci/run, has been run outside GitHub.
# Nothing has been run on macOS or Windows.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    # The browser tests need Debian's chromium package. Ubuntu has only a snap.
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory '*'
      - run: .ci/run

  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # constraints.txt is for Linux. Tests that need a missing tool are skipped here.
      - run: python -m pip install -e ".[dev]"
      - run: python -m pip install --no-deps trackeval
      - run: python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
