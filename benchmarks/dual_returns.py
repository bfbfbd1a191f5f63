"""Compares the share and the gap of second returns with real dual-return captures.

Usage: python benchmarks/dual_returns.py PACKETS

PACKETS holds tier4/nebula's test bags in velodyne/vlp16 and hesai/40p, and ouster-sdk's capture of
an OS-0-32 in ouster, which needs the package ouster-sdk. The captures show other places than the
simulated sites, so only the orders of magnitude can agree.
"""

import contextlib
import importlib.util
import sqlite3
import sys
from pathlib import Path

import numpy as np

import polecast

# A packet's blocks, their bytes, the offset of the dual-return flag, and the unit of range.
LAYOUTS = {"velodyne/vlp16": (12, 100, 1204, 0.002), "hesai/40p": (10, 124, 1254, 0.004)}
_BLOCK_START, _DUAL_MODE, _NEAREST_M = b"\xff\xee", 0x39, 0.5


def bag_ranges(root: Path, name: str) -> np.ndarray:
    """Return the (2, N) ranges of a bag's beams. Two blocks in a row hold the two returns."""
    blocks, size, flag, unit_m = LAYOUTS[name]
    uri = next((root / name).rglob("*.db3")).resolve().as_uri()
    with contextlib.closing(sqlite3.connect(f"{uri}?immutable=1", uri=True)) as bag:
        data = b"".join(row[0] for row in bag.execute("select data from messages"))
    packets, start = [], 0
    while 0 <= (start := data.find(_BLOCK_START, start)) < len(data) - flag:
        starts = range(start, start + blocks * size, size)
        if (
            all(data.startswith(_BLOCK_START, k) for k in starts)
            and data[start + flag] == _DUAL_MODE
        ):
            packets.append(np.frombuffer(data, np.uint8, blocks * size, start))
            start += flag
        start += 1
    returns = np.reshape(packets, (-1, 2, size))[:, :, 4:].astype(int)
    range_m = (returns[:, :, 0::3] + 256 * returns[:, :, 1::3]) * unit_m
    return range_m.transpose(1, 0, 2).reshape(2, -1)


def ouster_ranges(root: Path) -> np.ndarray:
    from ouster.sdk import open_source

    capture = next((root / "ouster").glob("OS-0-32*.pcap"))
    scans = [s[0] for s in open_source(str(capture), meta=[str(capture.with_suffix(".json"))])]
    return np.hstack(
        [[s.field(name).ravel() / 1000 for name in ("RANGE", "RANGE2")] for s in scans]
    )


def simulated_ranges(site: str, model: str) -> np.ndarray:
    sensor = {"model": model, "height_m": 2, "divergence_mrad": 3, "returns": "dual"}
    scenario = polecast.load_scenario(site, {"units.0.sensors": [sensor]})
    frame = next(polecast.simulate(scenario, frames=1))
    _, beam = np.unique(frame.points[["ring", "time"]], return_inverse=True)
    range_m = np.zeros((2, beam.max() + 1))
    range_m[frame.points["return_number"] - 1, beam] = np.linalg.norm(frame.xyz_m, axis=1)
    return range_m


def report(name: str, range_m: np.ndarray) -> None:
    near_m, far_m = np.sort(range_m, axis=0)
    returned = far_m >= _NEAREST_M
    gap_m = (far_m - near_m)[(near_m >= _NEAREST_M) & (far_m > near_m)]
    gaps = " / ".join(f"{value:.2f}" for value in np.percentile(gap_m, [1, 10, 50, 90]))
    print(
        f"{name:28} {returned.sum():7,} beams, median range {np.median(far_m[returned]):5.1f} m, "
        f"{len(gap_m) / returned.sum():6.2%} with two returns, gap {gaps} m"
    )


if __name__ == "__main__":
    packets = Path(sys.argv[1])
    print("Gaps are the 1st, 10th, 50th and 90th percentiles.")
    for folder in LAYOUTS:
        report(f"real {folder}", bag_ranges(packets, folder))
    if importlib.util.find_spec("ouster"):
        report("real ouster/OS-0-32", ouster_ranges(packets))
    else:
        print("The Ouster capture is left out, because ouster-sdk is not installed.")
    for lidar in ("vlp16", "pandar40p"):
        report(f"simulated {lidar}", simulated_ranges("crossroads", lidar))
