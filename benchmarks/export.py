"""The whole commands `export` and `check` beside `generate`, on the same frames and cores.

python benchmarks/export.py [--frames N] [--workers N] [--formats F ...] [--folder DIR]

Each command reads the dataset from the disk, and not from the system's file cache. It also runs on
a tenth of the frames, and the difference gives the cost of a frame without the start-up.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
from generate import write_scenario

from polecast.core.files.bulk import evict
from polecast.exports import FORMATS


def timed(*arguments: object) -> np.ndarray:
    """Run a command, and return its seconds of wall time and of CPU time."""
    started, cpu_s = time.perf_counter(), sum(os.times()[2:4])
    command = [sys.executable, "-m", "polecast", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{arguments[0]} failed: {result.stdout}{result.stderr}")
    return np.array([time.perf_counter() - started, sum(os.times()[2:4]) - cpu_s])


def run_all(scenario: Path, frames: int, formats: list[str], flags: list[str]) -> dict:
    """Time each command on a new dataset of this many frames."""
    data, out = scenario.with_name("data"), scenario.with_name("out")
    os.sync()
    times = {"generate": timed("generate", scenario, "-o", data, "--frames", frames, *flags)}
    commands = {f"export {name}": ["export", "--format", name, "-o", out] for name in formats}
    for name, command in {"check": ["check"], **commands}.items():
        os.sync()
        for path in data.rglob("*.pcd"):
            evict(path)
        times[name] = timed(*command, data, *flags)
        shutil.rmtree(out, ignore_errors=True)
    shutil.rmtree(data)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=2000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--formats", nargs="*", default=list(FORMATS), choices=list(FORMATS))
    parser.add_argument("--folder", help="default: the system's temporary folder")
    options = parser.parse_args()
    frames, few, flags = options.frames, options.frames // 10, ["--workers", str(options.workers)]
    print(common.machine())
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        scenario = write_scenario(Path(folder))
        run_all(scenario, 2, options.formats, flags)  # numba compiles on first use
        short, long = (run_all(scenario, n, options.formats, flags) for n in (few, frames))
    print(f"{frames} frames, {options.workers} workers. The ms a frame leave out the start-up.")
    print(f"  {'':22}{'whole, s':>10}{'ms a frame':>12}{'CPU ms':>8}{'against generate':>18}")
    frame_ms = {name: (long[name] - short[name]) / (frames - few) * 1000 for name in long}
    for name, (wall_ms, cpu_ms) in frame_ms.items():
        ratio = frame_ms["generate"][0] / wall_ms
        print(f"  {name:22}{long[name][0]:10.1f}{wall_ms:12.2f}{cpu_ms:8.2f}{ratio:17.2f}x")
    print("The whole command's speed against generate's")
    for name in list(long)[1:]:
        common.verdict(name, long["generate"][0] / long[name][0], 1)


if __name__ == "__main__":
    main()
