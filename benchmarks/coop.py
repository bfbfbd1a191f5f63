"""Measures the gain from cooperative perception at the crossroads, in under an hour.

python benchmarks/coop.py -o DIR [--real DATA] [--part train|study|live|real]

DATA holds `dair-v2x-c`. The live part needs two idle cores. A second run resumes the first.
"""

import argparse
import time
from pathlib import Path

import common
import pandas as pd
import torch

import polecast

STEPS = 6000
CLASSES = ["vehicle=car+van", "truck=truck+trailer+bus", "cyclist", "pedestrian"]
SETTINGS = {
    "units.*.sensors.0.model": "vlp32c",
    "units.*.sensors.0.height_m": 4.5,
    "units.*.sensors.0.pitch_deg": 5,
    "vehicles": [
        {"name": name, "sensors": [{"model": "vlp32c", "height_m": 2}]} for name in ("ada", "bob")
    ],
}
COLUMNS = [
    "mode",
    "fusion",
    "timing",
    "map_30",
    "map_50",
    "message_bytes",
    "latency_ms",
    "rate_hz",
    "compute_ms",
]


def show(title: str, table: pd.DataFrame) -> None:
    print(
        f"{title}\n{table[COLUMNS].to_string(index=False, float_format='%.3f')}",
        *table.attrs["answer"],
        sep="\n",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--real", type=Path)
    parser.add_argument("--part", choices=["train", "study", "live", "real"])
    arguments, started = parser.parse_args(), time.perf_counter()
    out = arguments.out
    parts = [arguments.part] if arguments.part else ["train", "study", "live", "real"]
    torch.set_num_threads(1)
    print(common.machine())
    scenario, model = polecast.load_scenario("crossroads", SETTINGS), out / "model"
    if "train" in parts:
        sparse = polecast.load_scenario(scenario, {"rate_hz": 0.5})
        training_set = polecast.generate(
            sparse, out / "sim", frames=35, seed=range(101, 113), workers=1
        )
        polecast.train(training_set, model, classes=CLASSES, sharing=True, range_m=50, steps=STEPS)
    if "study" in parts or "live" in parts:
        unseen = polecast.generate(
            scenario, out / "unseen", frames=20, seed=range(201, 207), workers=1
        )
    if "study" in parts:
        show("On the simulated clock", polecast.coop(unseen, model, out / "study", overwrite=True))
    if "live" in parts:
        show(
            "Live",
            polecast.coop(
                unseen, model, out / "live", modes=["i2i"], live=True, delays_s=(), overwrite=True
            ),
        )
    if "real" in parts and arguments.real:
        if not (out / "dair").exists():
            polecast.import_dataset(arguments.real / "dair-v2x-c", out / "dair")
        real = {"fusions": ["none", "late", "early"], "classes": ["vehicle"], "delays_s": ()}
        for name, align in (("as-published", False), ("aligned", True)):
            table = polecast.coop(
                out / "dair", model, out / name, **real, align=align, overwrite=True
            )
            show(f"DAIR-V2X, {name}", table)
    print(f"It took {(time.perf_counter() - started) / 60:.0f} minutes.")


if __name__ == "__main__":
    main()
