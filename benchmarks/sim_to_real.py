"""Does simulated data work on the real road?

python benchmarks/sim_to_real.py DATA -o DIR [--part twin|crossroads]

DATA holds the folders `dair-v2x-c` and `tumtraf`. The two parts take one core each, so they can
run side by side. Running it again resumes where it stopped.
"""

import argparse
import shutil
import time
from pathlib import Path

import common
import torch

import polecast

TWIN_STEPS, CROSSROADS_STEPS = 4000, 6000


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


def with_twin(pole: polecast.Dataset, tumtraf: polecast.Dataset, out: Path) -> None:
    scenario = out / "twin" / "scenario.yaml"
    sim = polecast.generate(
        scenario if scenario.exists() else polecast.make_twin(pole, scenario.parent),
        out / "sim",
        frames=600,
        workers=1,
    )
    table = polecast.crossval(pole, sim, out / "crossval", steps=TWIN_STEPS, overwrite=True)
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
    parts = {"twin": with_twin, "crossroads": without_twin}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--part", choices=parts)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(common.machine())
    for name in [arguments.part] if arguments.part else parts:
        started, out = time.perf_counter(), arguments.out / name
        pole = imported(arguments.data / "dair-v2x-c/infrastructure-side", out / "dair")
        parts[name](pole, imported(arguments.data / "tumtraf", out / "tumtraf"), out)
        print(f"The part '{name}' took {(time.perf_counter() - started) / 60:.0f} minutes.")


if __name__ == "__main__":
    main()
