"""Whether a camera detector that is trained with inserted objects does better on real pictures.

python benchmarks/inserted_objects.py DATA -o DIR        DATA holds `dair-v2x-c`

The clip's first eight pictures train, the ninth is left out, and the last five test. Both detectors
get the same steps and seeds. Thresholds are tuned on the training pictures, and AP does not use
them. It takes one core. Running it again resumes where it stopped.
"""

import argparse
import shutil
import time
from pathlib import Path

import common
import numpy as np
import torch

import polecast

TRAINING_PICTURES, LEFT_OUT = 8, 1
IOUS = (0.3, 0.5, 0.7)


def scores(model: Path, test: polecast.Dataset) -> tuple[list[float], int]:
    """Return the vehicles' BEV AP at each IoU, and the number of labels."""
    shutil.rmtree(folder := model.with_name("found"), ignore_errors=True)
    found = polecast.detect(model, test, folder, min_score=0)
    tables = [polecast.evaluate(found, test, iou=iou) for iou in IOUS]
    rows = [table[table.iou_kind == "bev"].iloc[0] for table in tables]
    return [row.ap for row in rows], rows[0].labels


def spread(values: np.ndarray, sign: str = "") -> str:
    """Return the mean over seeds and its sample standard deviation, for each IoU."""
    deviations = values.std(axis=0, ddof=1) if len(values) > 1 else np.full(len(IOUS), np.nan)
    pairs = zip(values.mean(axis=0), deviations, strict=True)
    return " / ".join(f"{mean:{sign}.3f} ± {deviation:.3f}" for mean, deviation in pairs)


def study(data: Path, out: Path, steps: int, seeds: int, copies: int) -> None:
    if not (out / "dair").exists():
        polecast.import_dataset(data / "dair-v2x-c/infrastructure-side", out / "dair")
    clip = polecast.open_dataset(out / "dair")
    pictured = np.array([k for k in range(len(clip)) if clip.images(k)])
    training = clip[pictured[:TRAINING_PICTURES]]
    test = clip[pictured[TRAINING_PICTURES + LEFT_OUT :]]
    folders = [out / f"inserted-{seed}" for seed in range(copies)]
    for seed, folder in enumerate(folders):
        if not folder.exists():
            unfinished = polecast.augment(training, out / "unfinished", seed=seed, objects=(6, 14))
            unfinished.root.rename(folder)
    print(f"The data is ready after {time.process_time():.0f} s of CPU.", flush=True)

    arms = {"real": [training], "inserted": [training, *folders]}
    results: dict[str, list[list[float]]] = {name: [] for name in arms}
    for seed in range(seeds):
        for name, sets in arms.items():
            settings = {"inputs": "camera", "classes": ["vehicle"], "steps": steps, "seed": seed}
            model = polecast.train(sets, out / f"{name}-{steps}-{seed}", val=training, **settings)
            aps, labels = scores(model, test)
            results[name].append(aps)
            figures = " / ".join(f"{ap:.3f}" for ap in aps)
            print(f"{name}, seed {seed}: {figures} ({time.process_time():.0f} s)", flush=True)
    real, inserted = (np.array(results[name]) for name in arms)
    print(f"BEV AP at {IOUS}, on {len(test)} pictures with {labels} labels, over {seeds} seeds:")
    print(f"Real pictures: {spread(real)}\nWith inserted objects: {spread(inserted)}")
    print(f"Difference, seed by seed: {spread(inserted - real, '+')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=700)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--copies", type=int, default=6)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(common.machine())
    study(arguments.data, arguments.out, arguments.steps, arguments.seeds, arguments.copies)
    print(f"It took {time.process_time() / 60:.1f} minutes of CPU.")


if __name__ == "__main__":
    main()
