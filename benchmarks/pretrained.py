"""The shipped detector and `label`: on real recordings, and their speed and memory.

python benchmarks/pretrained.py DATA [--model MODEL] [--parts real,speed,memory]

DATA holds `dair-v2x-c`, `tumtraf-north`, `tumtraf`, `streets` and `unlabelled`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import common
import numpy as np
import psutil

import polecast
from polecast.datasets.ground import fit_ground_plane
from polecast.labelling.streaming import StreamingDetector, warm_up
from polecast.perception.config import model_folder
from polecast.perception.inference import OnnxDetector

LABELLED = {
    "DAIR-V2X": "dair-v2x-c/infrastructure-side",
    "TUMTraf north": "tumtraf-north",
    "TUMTraf south": "tumtraf",
} | {name: f"streets/{name}" for name in ("arcades", "lyft", "ddad", "kitti", "astyx", "delft")}


def without_labels(truth: polecast.Dataset, out: Path) -> polecast.Dataset:
    """Copy the clouds, and leave behind the labels and all that the import learnt from them."""
    shutil.rmtree(out, ignore_errors=True)
    shutil.copytree(truth.root, out, ignore=shutil.ignore_patterns("*.txt", "*.jpg", "*.png"))
    bare = polecast.open_dataset(out)
    manifest = bare.manifest.model_copy(deep=True)
    (info,) = manifest.sensors = [one for one in manifest.sensors if one.type == "lidar"]
    info.labelled_region_m, info.basis["labelled_region_m"] = None, "unknown"
    info.ground_plane = fit_ground_plane(list(bare[:: len(bare) // 12 + 1])).tolist()
    (out / "dataset.json").write_text(manifest.model_dump_json(exclude_none=True), encoding="utf-8")
    bare = polecast.open_dataset(out)
    assert not any(bare.labels(k) for k in range(len(bare)))
    return bare


def real(data: Path, model: str, scratch: Path) -> None:
    for name, folder in LABELLED.items():
        truth = polecast.import_dataset(data / folder, scratch / name).dataset
        bare = without_labels(truth, scratch / f"{name} bare")
        for command, found in (
            ("detect", polecast.detect(model, bare, scratch / f"{name} detected")),
            ("label", polecast.label(bare, scratch / f"{name} labelled", model=model)),
        ):
            table = polecast.evaluate(found, truth, classes=["vehicle", "pedestrian"])
            whole = table[(table.iou_kind == "bev") & (table.to_m - table.from_m == 100)]
            for row in whole[whole.labels > 0].itertuples():
                print(
                    f"{name:14} {command:7} {row[1]:11} {row.labels:4} labels: precision "
                    f"{row.precision:.3f}, recall {row.recall:.3f}, F1 {row.f1:.3f}"
                )
    for name in ("blickfeld", "lumpi", "lowell"):
        clouds = polecast.import_dataset(data / "unlabelled" / name, scratch / name).dataset
        for command, found in (
            ("detect", polecast.detect(model, clouds, scratch / f"{name} detected")),
            ("label", polecast.label(clouds, scratch / f"{name} labelled", model=model)),
        ):
            counts = Counter(c for k in range(len(found)) for c in found.labels(k).class_name)
            each = ", ".join(f"{count / len(found):.2f} {c}" for c, count in counts.most_common())
            print(f"{name:14} {command:7} a frame: {each}")


def speed(data: Path, model: str, scratch: Path) -> None:
    """CPU time on one core, for a busy crossroads."""
    for columns in (1024, 2048):
        scenario = polecast.load_scenario("crossroads").to_data()
        unit = scenario["units"][0]
        unit["sensors"] = [unit["sensors"][0] | {"azimuth_step_deg": 360 / columns}]
        scenario["units"] = [unit]
        dataset = polecast.generate(scenario, scratch / str(columns), frames=160)
        with common.one_core():
            cpu_s = {}
            # The first run loads the code. The difference leaves out the report's fixed cost.
            for frames in (5, 60, 160):
                started_s = time.process_time()
                polecast.label(dataset[:frames], scratch / f"{columns}-{frames}", model=model)
                cpu_s[frames] = time.process_time() - started_s
            live_ms = live_times_ms(dataset[:100], model)
        print(
            f"128 x {columns}: label takes {cpu_s[160]:.1f} s for 160 frames, and "
            f"{10 * (cpu_s[160] - cpu_s[60]):.0f} ms for each further one. Live, a frame takes "
            f"{np.mean(live_ms):.0f} ms on average and {np.max(live_ms):.0f} ms at most.",
            flush=True,
        )


def live_times_ms(dataset: polecast.Dataset, model: str) -> list[float]:
    """Return the time for each frame after the first second, in which the ground is found."""
    detector = OnnxDetector(model_folder(model), threads=1)
    warm_up(detector)
    streaming = StreamingDetector("lidar", detector, None)
    times_ms = []
    for frame in dataset:
        started_s = time.process_time()
        streaming.step(frame)
        times_ms.append(1000 * (time.process_time() - started_s))
    return times_ms[10:]


def memory(data: Path, model: str, scratch: Path) -> None:
    """The whole command, on a small sensor so that many frames fit."""
    sensor = {"model": "vlp16", "height_m": 4, "pitch_deg": 8, "yaw_deg": -135, "range_m": [1, 25]}
    unit = {"name": "pole", "position_m": [13.5, 13.5], "sensors": [sensor]}
    polecast.generate(
        polecast.load_scenario("crossroads", {"units": [unit]}), scratch / "long", frames=4000
    )
    for frames in (400, 4000):
        command = [sys.executable, "-m", "polecast", "label", scratch / "long", "--model", model]
        command += ["-o", scratch / f"long-{frames}", "--frames", str(frames)]
        process, peak = (
            psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
            0,
        )
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.1)
        if process.returncode:
            sys.exit("label failed")
        print(f"label, {frames} frames: {peak / 1e6:.0f} MB at most")


def main() -> None:
    parts = {one.__name__: one for one in (real, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default="pretrained")
    parser.add_argument("--parts", default=",".join(parts))
    arguments = parser.parse_args()
    print(common.machine())
    for name in arguments.parts.split(","):
        with tempfile.TemporaryDirectory() as folder:
            parts[name](arguments.data, os.fspath(arguments.model), Path(folder))


if __name__ == "__main__":
    main()
