"""Does fine-tuning on a digital twin that was made with no labels beat the shipped model?

python benchmarks/adapt.py DATA -o DIR [--site dair|north] [--steps 400] [--frames 200]

DATA holds the folders `dair-v2x-c` and `tumtraf-north`. The twin is made from a copy of the clouds
alone, so real labels serve only for scoring. It sees the frames that are scored, as it would for
someone who labels their own recording. Running it again resumes; use a new DIR for new weights.
"""

import argparse
import tempfile
import time
from pathlib import Path

import common
import pandas as pd
import torch
from pretrained import without_labels

import polecast

SITES = {"dair": "dair-v2x-c/infrastructure-side", "north": "tumtraf-north"}


def scores(model: str | Path, bare: polecast.Dataset, truth: polecast.Dataset) -> pd.DataFrame:
    """Vehicles' scores at a bird's-eye IoU of 0.5 within 100 m, at the model's own thresholds."""
    with tempfile.TemporaryDirectory() as folder:
        found = {
            "detect": polecast.detect(model, bare, Path(folder, "detect")),
            "label": polecast.label(bare, Path(folder, "label"), model=model),
        }
        rows = {
            command: polecast.evaluate(one, truth, classes=["vehicle"]).iloc[0]
            for command, one in found.items()
        }
    return pd.DataFrame(rows).T[["labels", "precision", "recall", "f1"]].infer_objects()


def compare(source: Path, out: Path, arguments: argparse.Namespace) -> pd.DataFrame:
    if not (out / "truth").exists():
        polecast.import_dataset(source, out / "truth")
    truth = polecast.open_dataset(out / "truth")
    bare, twin = without_labels(truth, out / "bare"), out / "twin/scenario.yaml"
    if not twin.exists():
        polecast.make_twin(bare, twin.parent, all_frames=True)
    sim = polecast.generate(twin, out / "sim", frames=arguments.frames, workers=1)
    plans = {"adapted": [sim, "pretraining"]}
    if arguments.control:
        plans["control"] = ["pretraining"]
    models = {"shipped": "pretrained"} | {
        name: polecast.train(data, out / name, init="pretrained", steps=arguments.steps)
        for name, data in plans.items()
    }
    return pd.concat({name: scores(model, bare, truth) for name, model in models.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--site", choices=SITES)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--frames", type=int, default=200, help="frames to simulate in the twin")
    parser.add_argument("--control", action="store_true", help="also fine-tune with no twin")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(common.machine())
    for site in [arguments.site] if arguments.site else SITES:
        started = time.perf_counter()
        table = compare(arguments.data / SITES[site], arguments.out / site, arguments)
        print(site, table.to_string(float_format="%.3f"), sep="\n")
        for command, gain in (table.f1["adapted"] - table.f1["shipped"]).items():
            print(f"  Fine-tuning changes the F1 of {command} by {gain:+.3f}.")
        print(f"  It took {(time.perf_counter() - started) / 60:.1f} minutes.", flush=True)


if __name__ == "__main__":
    main()
