"""Two workers against one, for the whole command: on one long run, and on twelve short seeds.

python benchmarks/workers.py [--folder DIR] [--frames N] [--rounds N]
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
from generate import write_scenario

import polecast

SEEDS, SHORT_FRAMES, SHORT_RATE_HZ = 12, 15, 0.25


def timed(arguments: list[object], out: Path, pairs: int) -> tuple[float, float]:
    """Seconds from launch to exit, and seconds of CPU in all the command's processes."""
    command = [sys.executable, "-m", "polecast", "generate", *map(str, arguments), "-o", str(out)]
    os.sync()
    before, started = os.times(), time.perf_counter()
    result = subprocess.run(command, capture_output=True, text=True)
    seconds, after = time.perf_counter() - started, os.times()
    if result.returncode or len(polecast.open_dataset(out)) != pairs:
        sys.exit(f"generate failed: {result.stderr}")
    shutil.rmtree(out)
    return seconds, sum(after[2:4]) - sum(before[2:4])


def compare(arguments: list[object], out: Path, pairs: int, rounds: int) -> float:
    """Print the runs, which take turns, and return the median of their ratios."""
    ratios = []
    for _ in range(rounds):
        one, two = (timed([*arguments, "--workers", count], out, pairs) for count in (1, 2))
        print(
            "  one worker {:.1f} s ({:.1f} s of CPU), two {:.1f} s ({:.1f} s)".format(*one, *two),
            flush=True,
        )
        ratios.append(one[0] / two[0])
    return statistics.median(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="default: the system's temporary folder")
    parser.add_argument("--frames", type=int, default=3000, help="of the long run")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(common.machine())
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path, out = write_scenario(Path(folder)), Path(folder, "run")
        for scenario in (path, "crossroads"):  # numba compiles on first use
            polecast.generate(scenario, out, frames=1, workers=1)
            shutil.rmtree(out)

        print(f"One run of {options.frames} frames, start-up included")
        ratio = compare([path, "--frames", options.frames], out, options.frames, options.rounds)
        common.verdict("two workers against one", ratio, 1.75)

        print(f"{SEEDS} seeds of the crossroads, each {SHORT_FRAMES} frames at {SHORT_RATE_HZ} Hz")
        short = ["crossroads", "--seed", f"1:{SEEDS}", "--frames", SHORT_FRAMES]
        short += ["--set", f"rate_hz={SHORT_RATE_HZ}"]
        ratio = compare(short, out, SEEDS * SHORT_FRAMES * 2, options.rounds)
        common.verdict("two workers against one", ratio, 1.7)


if __name__ == "__main__":
    main()
