"""CPU time and memory of reading a recording from one CSV file, beside pandas.

python benchmarks/csv_clouds.py
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import polecast
from polecast.datasets.importing.clouds import read_cloud_blocks

FRAMES = 40
POINTS = 50_000
REPEATS = 7


def write_recording(path: Path, separator: str, decimal: str) -> None:
    """Write the returns from a flat ground of a sensor that turns at 10 Hz."""
    index = np.arange(POINTS)
    azimuth_rad = -2 * np.pi * index / POINTS
    across_m = 4 / np.tan(np.radians(5 + index % 25))
    points = pd.DataFrame(
        {"X": across_m * np.cos(azimuth_rad), "Y": across_m * np.sin(azimuth_rad)}
    )
    points = points.assign(Z=-4.0, Intensity=index % 255).round(3)
    for frame in range(FRAMES):
        times_ns = (5000 + frame) * 10**8 + index * (10**8 // POINTS)
        points.assign(Timestamp=times_ns).to_csv(
            path, mode="a", header=frame == 0, index=False, sep=separator, decimal=decimal
        )


def cpu_s(work: Callable[[], object]) -> float:
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def measure(folder: Path, separator: str, decimal: str) -> None:
    path = folder / "recording.csv"
    write_recording(path, separator, decimal)
    pandas_times_s = []
    our_times_s = []
    for _ in range(REPEATS):  # in turns, so that a busy machine slows both alike
        pandas_times_s.append(cpu_s(lambda: pd.read_csv(path, sep=separator, decimal=decimal)))
        our_times_s.append(cpu_s(lambda: sum(map(len, read_cloud_blocks(path, 4, None)))))
    pandas_s = np.median(pandas_times_s)
    ours_s = np.median(our_times_s)
    tracemalloc.start()
    frames = len(polecast.import_dataset(path, folder / "out").dataset)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(
        f"1{decimal}5{separator}2{decimal}5: pandas {pandas_s:.2f} s, polecast {ours_s:.2f} s. "
        f"Importing its {frames} frames allocates {peak_mb:.0f} MB at most."
    )


if __name__ == "__main__":
    for marks in (",.", ";,"):
        with tempfile.TemporaryDirectory() as scratch:
            measure(Path(scratch), *marks)
