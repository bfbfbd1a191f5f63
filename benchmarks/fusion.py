"""What cameras add to a sparse LiDAR.

python benchmarks/fusion.py -o DIR

It takes one core. Running it again resumes where it stopped.
"""

import argparse
import shutil
import time
from pathlib import Path

import common
import torch

import polecast

FUSION_STEPS = 2500
RANGE_M = 50.0


def report(title: str, model: Path, data: polecast.Dataset, **rules: float) -> None:
    found = polecast.detect(model, data, model.with_name("found"), min_score=0)
    for iou in (0.3, 0.5, 0.7):
        table = polecast.evaluate(found, data, iou=iou, **rules)
        table = table[table.iou_kind == "bev"].groupby("class", sort=False).first()
        figures = ", ".join(f"{name} {r.ap:.3f} of {r.labels}" for name, r in table.iterrows())
        print(f"{title}: AP at {iou}: {figures}", flush=True)
    shutil.rmtree(found.root)


def simulated(out: Path) -> None:
    """Four small cameras around a VLP-16. Every object in range counts, hidden or not."""
    camera = {"type": "camera", "width": 512, "height": 288, "horizontal_fov_deg": 92}
    sensors = [{"model": "vlp16", "height_m": 5, "pitch_deg": 6, "yaw_deg": -135}]
    sensors += [
        {**camera, "name": f"camera{k}", "height_m": 6.5, "pitch_deg": 22, "yaw_deg": yaw_deg}
        for k, yaw_deg in enumerate((-135, -45, 45, 135))
    ]
    unit = {"name": "pole", "position_m": [13.5, 13.5], "sensors": sensors}
    scenario = polecast.load_scenario("crossroads", {"rate_hz": 0.5, "units": [unit]})
    training = polecast.generate(scenario, out / "sim", frames=40, seed=range(101, 111), workers=1)
    unseen = polecast.generate(scenario, out / "unseen", frames=30, seed=[201, 202], workers=1)
    for inputs in ("fused", "camera", "lidar"):
        model = polecast.train(
            training,
            out / inputs,
            inputs=inputs,
            classes=["vehicle", "cyclist", "pedestrian"],
            range_m=RANGE_M,
            steps=FUSION_STEPS,
        )
        report(inputs, model, unseen, range_m=RANGE_M, min_points=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--out", type=Path, required=True)
    arguments, started = parser.parse_args(), time.perf_counter()
    torch.set_num_threads(1)
    print(common.machine())
    simulated(arguments.out / "simulated")
    print(f"It took {(time.perf_counter() - started) / 60:.0f} minutes.")


if __name__ == "__main__":
    main()
