"""The quick form of `benchmarks/faults.py`, and the rule that no command misses it."""

import random
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from fault_cases import CASES, READ_ONLY, Case

from polecast.cli import app

COMMANDS = typer.main.get_command(app).commands
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the faults are injected on Linux")


def test_every_command_that_writes_has_a_case():
    assert {case.command for case in CASES.values()} == set(COMMANDS) - READ_ONLY
    for name in READ_ONLY:
        flags = [flag for parameter in COMMANDS[name].params for flag in parameter.opts]
        assert not [flag for flag in flags if flag == "--out" or "write" in flag], name


@linux_only
def test_a_disturbed_command_run_again_gives_the_same_bytes():
    script = Path(__file__).parents[2] / "benchmarks/faults.py"
    result = subprocess.run(
        [sys.executable, script, "--quick", "--trials", "30"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    rows = {row.split()[0]: row.split()[1:] for row in result.stdout.splitlines()}
    assert set(COMMANDS) - READ_ONLY - set(rows) == {"train", "train-camera", "crossval", "coop"}
    trials, stopped, failed = map(int, rows["all"])
    assert (trials, failed) == (30, 0) and stopped >= 20


@linux_only
def test_the_trials_catch_a_careless_writer(tmp_path, monkeypatch):
    import faults

    careless = Case("careless", function=lambda: Path("a.txt").write_text("x" * 100))
    monkeypatch.setitem(CASES, "careless", careless)
    bench = faults.Bench("careless", tmp_path)
    assert bench.draw(random.Random(0)).step == 0
    assert bench.trial(faults.Fault("kill in a write", 0, 40)) == (
        True,
        "a.txt is neither the old file nor the new one",
    )
