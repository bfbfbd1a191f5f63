"""How well the share of cars seen agrees with the shipped detector's F1, across mounts.

python benchmarks/mount_agreement.py [--frames 30] [--model os1-128]

Both are measured on the same frames of `crossroads`, which are 10 s apart, within 50 m of the pole.
"""

import argparse

import numpy as np
from scipy.stats import spearmanr

import polecast
from polecast.analysis.mounting.advice import MountChooser
from polecast.analysis.mounting.detector import detector_f1
from polecast.analysis.mounting.mounts import base_mount, mount_combinations
from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.region import make_region
from polecast.analysis.mounting.rounds import Resources, run_study
from polecast.analysis.mounting.study import Question
from polecast.core.running.progress import silent
from polecast.scenarios.site.ground import build_ground

HEIGHTS_M, PITCHES_DEG, LEAST_RETURNS = (3, 4.5, 6, 8, 10), (0, 15, 30), (5, 10, 20, 50)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=30)
    parser.add_argument("--model", default="os1-128")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    scenario = polecast.load_scenario("crossroads", {"rate_hz": 0.1})
    base = base_mount(scenario, None)
    mounts = mount_combinations(base, (HEIGHTS_M, PITCHES_DEG, None, [arguments.model]))
    region = make_region(build_ground(scenario), np.array(base.unit.position_m), 50, None)
    need = Need("car", 0.9, 10)
    question = Question(scenario, region, mounts, [need], need.min_points, arguments.frames)
    resources = Resources(arguments.workers, None, None, 0, silent)
    with run_study(question, MountChooser(question), resources) as (study, counter):
        f1 = detector_f1(study, counter, [[k] for k in range(len(mounts))], arguments.frames)
    points = study.sightings(study.shown.mounts).of(need).points
    for mount, row, score in zip(mounts, points, f1, strict=True):
        print(f"  {mount.label()}: {(row >= need.min_points).mean():.1%} seen, F1 {score:.3f}")
    measures = {f"share with {n} returns": (points >= n).mean(axis=1) for n in LEAST_RETURNS}
    for name, values in (measures | {"mean returns": points.mean(axis=1)}).items():
        print(
            f"  {name}: Spearman's rank correlation is {spearmanr(values, f1).statistic:.2f}, and "
            f"its best mount is {f1.max() - f1[values.argmax()]:.3f} under the best F1"
        )


if __name__ == "__main__":
    main()
