"""Measures decoded packets against reference clouds, and the speed and memory of a long import.

POLECAST_REAL_DATA=FOLDER python benchmarks/captures.py
"""

import os
import resource
import shutil
import struct
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pypcd4
from scipy.spatial import KDTree

import polecast
from polecast.captures.pcap import read_packets

_PACKET_US = 1327.1


def compare_with_references(folder: Path, scratch: Path, corrections: Sequence[Path] = ()) -> None:
    """Print how far each reference's points are from those of the sweep that fits it best."""
    for sensor in sorted(path.parent for path in folder.glob("*/*.pcd")):
        with tempfile.TemporaryDirectory(dir=scratch) as temporary:
            work = Path(temporary)
            bag = shutil.copytree(next(sensor.glob("*/metadata.yaml")).parent, work / "bag")
            for path in corrections:
                shutil.copy(path, work)
            dataset = polecast.record(work / "out", bag=bag).dataset
            reference = pypcd4.PointCloud.from_path(next(sensor.glob("*.pcd")))
            reference_m = reference.numpy(("x", "y", "z"))
            errors_m = min((KDTree(f.xyz_m).query(reference_m)[0] for f in dataset), key=np.median)
        median_mm, high_mm = 1000 * np.percentile(errors_m, [50, 99])
        (lidar,) = dataset.manifest.origin["lidars"].values()
        print(
            f"{lidar['product']}, {lidar.get('angles', 'usual')} angles: "
            f"median {median_mm:.1f} mm, 99th percentile {high_mm:.0f} mm"
        )


def import_repeated(capture: Path, scratch: Path, duration_s: int) -> None:
    """Repeat a VLP-16's packets for this long, and print the import's CPU time and memory."""
    packets = [packet.data for packet in read_packets(capture) if len(packet.data) == 1248]
    with (path := scratch / f"{duration_s}.pcap").open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for k in range(round(duration_s * 1e6 / _PACKET_US)):
            data, time_us = packets[k % len(packets)], round(k * _PACKET_US)
            file.write(struct.pack("<4I", *divmod(time_us, 10**6), len(data), len(data)))
            file.write(data[:-6] + struct.pack("<IH", time_us, 0x2237))
    start_s = time.process_time()
    frames = len(polecast.import_dataset(path, scratch / str(duration_s)).dataset)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{duration_s} s: {frames} frames in {time.process_time() - start_s:.1f} s of CPU, "
        f"peak {peak_mb:.0f} MB"
    )


if __name__ == "__main__":
    real = Path(os.environ["POLECAST_REAL_DATA"])
    velodyne = real / "packets" / "velodyne"
    hesai = real / "packets" / "hesai"
    with tempfile.TemporaryDirectory() as temporary:
        for seconds in (5, 60):
            import_repeated(next(velodyne.glob("*.pcap")), Path(temporary), seconds)
        compare_with_references(velodyne, Path(temporary))
        compare_with_references(hesai, Path(temporary))
        tables = sorted((real / "beam-tables" / "hesai").glob("*.csv"))
        compare_with_references(hesai, Path(temporary), tables)
