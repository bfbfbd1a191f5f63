"""The shipped detector and `label`: on real recordings, on simulated truth, and their speed.

python benchmarks/pretrained.py DATA [--model MODEL] [--parts real,tracking,speed,memory]

DATA holds `dair-v2x-c`, `tumtraf-north`, `tumtraf` and `unlabelled`.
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
from tracking_metrics import VEHICLES, score_tracks

import polecast
from polecast.datasets.ground import fit_ground_plane
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.config import model_folder
from polecast.perception.inference import OnnxDetector

LABELLED = {
    "DAIR-V2X": "dair-v2x-c/infrastructure-side",
    "TUMTraf north": "tumtraf-north",
    "TUMTraf south": "tumtraf",
}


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


def tracking(data: Path, model: str, scratch: Path) -> None:
    """On sites that the model has not seen, with SUMO's traffic."""
    for name, seed in (("crossroads", 1), ("roundabout", 2), ("highway", 3)):
        scenario = polecast.load_scenario(name, {"seed": seed}).to_data()
        scenario["units"] = [
            scenario["units"][0] | {"sensors": scenario["units"][0]["sensors"][:1]}
        ]
        truth = polecast.generate(scenario, scratch / name, frames=150)
        found = polecast.label(truth, scratch / f"{name} labelled", model=model)
        for kind, classes, iou in (("vehicles", VEHICLES, 0.5), ("people", ["pedestrian"], 0.25)):
            if any(np.isin(truth.labels(k).class_name, classes).any() for k in range(len(truth))):
                scores = score_tracks(found, truth, classes, iou)
                print(f"{name:11} {kind:9}", ", ".join(f"{k} {v:.4g}" for k, v in scores.items()))


def speed(data: Path, model: str, scratch: Path) -> None:
    """From the cloud's file to its boxes, on one core."""
    for columns in (1024, 2048):
        keys = {"units.*.sensors.0.azimuth_step_deg": 360 / columns}
        dataset = polecast.generate(
            polecast.load_scenario("crossroads", keys), scratch / str(columns), frames=30
        )
        source, times_ms = LevelledDataset(dataset.select("north")), []
        with common.one_core():
            detector = OnnxDetector(model_folder(model), threads=1)
            started = time.perf_counter()
            for _ in detector.in_frames(source, range(len(source))):
                times_ms.append(1000 * (time.perf_counter() - started))
                started = time.perf_counter()
        points = len(source.dataset[0].points)
        time_ms = np.median(times_ms[3:])
        print(f"128 x {columns}, {points:,} points: {time_ms:.0f} ms a frame (target 100)")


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
    parts = {one.__name__: one for one in (real, tracking, speed, memory)}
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
