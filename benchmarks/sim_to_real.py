"""Does simulated data work on the real road?

python benchmarks/sim_to_real.py DATA -o DIR [--compare real mixed] [--part crossroads]

DATA holds the folders `dair-v2x-c` and `tumtraf`. A digital twin is made from the clouds of the
training frames, with no labels, and the shipped model is fine-tuned on it with three seeds.
`--compare` adds the models that learn from real labels. The part `crossroads` trains a new model
with no twin. Running it again resumes where it stopped; use a new DIR for new shipped weights.
"""

import argparse
import shutil
import time
from pathlib import Path

import common
import torch
from pretrained import without_labels

import polecast
from polecast.datasets.ground import fit_ground_plane

CROSSROADS_STEPS = 6000


def imported(source: Path, out: Path) -> polecast.Dataset:
    return (
        polecast.open_dataset(out) if out.exists() else polecast.import_dataset(source, out).dataset
    )


def score(title: str, model: Path, data: polecast.Dataset, classes: list[str]) -> None:
    """F1 at the model's own thresholds, and AP over all its candidates."""
    tables = []
    for min_score in (None, 0.0):
        found = polecast.detect(model, data, model.with_name("found"), min_score=min_score)
        table = polecast.evaluate(found, data, classes=classes)
        tables.append(table[(table.from_m == 0) & (table.to_m == 100)])
        shutil.rmtree(found.root)
    print(
        f"{title}\n{tables[0].assign(ap=tables[1].ap).to_string(index=False, float_format='%.3f')}",
        flush=True,
    )


def twin_without_labels(pole: polecast.Dataset, out: Path) -> Path:
    """Make the twin. The import's ground and origin saw the test frames, so both are found anew."""
    bare = without_labels(pole, out / "bare")
    training = polecast.split(bare)["train"]
    manifest = bare.manifest.model_copy(deep=True)
    (info,) = manifest.sensors
    info.ground_plane = fit_ground_plane(list(training[::4])).tolist()
    info.origin_m = None
    text = manifest.model_dump_json(exclude_none=True)
    (bare.root / "dataset.json").write_text(text, encoding="utf-8")
    return polecast.make_twin(bare.root, out / "twin")


def with_twin(
    pole: polecast.Dataset, tumtraf: polecast.Dataset, out: Path, arguments: argparse.Namespace
) -> None:
    scenario = out / "twin" / "scenario.yaml"
    if not scenario.exists():
        twin_without_labels(pole, out)
    sim = polecast.generate(scenario, out / "sim", frames=arguments.frames, workers=1)
    table = polecast.crossval(
        pole,
        sim,
        out / "crossval",
        compare=arguments.compare,
        init=arguments.init,
        rehearse=None if arguments.no_rehearsal else "pretraining",
        steps=arguments.steps,
        seeds=arguments.seeds,
        overwrite=True,
    )
    print(table.to_string(index=False, float_format="%.3f"), *table.attrs["answer"], sep="\n")
    score("The digital twin's model on TUMTraf", out / "crossval/models/sim", tumtraf, ["vehicle"])


def without_twin(pole: polecast.Dataset, tumtraf: polecast.Dataset, out: Path) -> None:
    scenario = polecast.load_scenario("crossroads", {"rate_hz": 0.5})
    training = polecast.generate(scenario, out / "sim", frames=25, seed=range(101, 113), workers=1)
    unseen = polecast.generate(scenario, out / "unseen", frames=20, seed=[201, 202], workers=1)
    classes = ["car", "van", "large=truck+trailer+bus", "cyclist", "pedestrian"]
    model = polecast.train(training, out / "model", classes=classes, steps=CROSSROADS_STEPS)
    score("Unseen seeds of the crossroads", model, unseen, classes)
    score("No twin, on DAIR-V2X's test frames", model, polecast.split(pole)["val"], ["vehicle"])
    score("No twin, on TUMTraf", model, tumtraf, ["vehicle"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--part", choices=["twin", "crossroads"], default="twin")
    parser.add_argument("--compare", nargs="*", choices=["real", "mixed"], default=[])
    parser.add_argument("--init", default="pretrained", help="the model to fine-tune")
    parser.add_argument("--no-rehearsal", action="store_true", help="leave out `pretraining`")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--frames", type=int, default=200, help="frames to simulate in the twin")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(common.machine())
    started_s = time.perf_counter()
    out = arguments.out / arguments.part
    pole = imported(arguments.data / "dair-v2x-c/infrastructure-side", out / "dair")
    tumtraf = imported(arguments.data / "tumtraf", out / "tumtraf")
    if arguments.part == "twin":
        with_twin(pole, tumtraf, out, arguments)
    else:
        without_twin(pole, tumtraf, out)
    print(f"It took {(time.perf_counter() - started_s) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
