import subprocess
import sys

import pytest
from helpers import cli

import polecast


def test_a_new_users_first_commands(tmp_path):
    assert cli("init", "truck-occlusion", cwd=tmp_path).returncode == 0
    sets = ["--set", "units.0.sensors.0.height_m=3.6", "--set", "duration_s=0.2"]
    result = cli(
        "generate",
        "scenario.yaml",
        "-o",
        "my data",
        "--seed",
        "1:2",
        "--seed",
        "9",
        *sets,
        cwd=tmp_path,
    )
    assert "6 pairs" in result.stdout and "polecast view 'my data'" in result.stdout
    assert polecast.open_dataset(tmp_path / "my data")[0].world_from_sensor[2, 3] == 3.6
    assert cli("view", "my data", cwd=tmp_path).returncode == 0
    assert (tmp_path / "my data.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["generate", "crosroads"], "Did you mean 'crossroads'?"),
        (["generate", "campus", "--frames", "0"], "frames is 0"),
        (["generate", "campus", "--workers", "0"], "workers is 0"),
        (["generate", "campus", "--seed", "x"], "--seed x"),
        (["generate", "campus", "--set", "seed"], "KEY=VALUE"),
        (["view", "nowhere"], "nowhere is not a folder"),
    ],
)
def test_errors_have_no_traceback(tmp_path, arguments, message):
    result = cli(*arguments, cwd=tmp_path)
    assert result.returncode == 1 and message in result.stderr and "Traceback" not in result.stderr
    assert not list(tmp_path.rglob("*.json"))


def test_help_loads_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "polecast", "--help"],
        capture_output=True,
        text=True,
    )
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "generate" in result.stdout and "typer" in loaded
    assert not loaded & {"numba", "numpy", "torch", "pandas", "open3d"}
