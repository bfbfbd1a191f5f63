"""How often a mounting study's verdicts and intervals are wrong, on counts with a known truth.

python benchmarks/mount_errors.py [--studies 1000]

Each seed has about 50 tracks of unequal length, and a share of its own that is drawn from a
skewed distribution, as when a truck hides a queue. Three candidates have the same true share.
"""

import argparse

import numpy as np

from polecast.analysis.mounting.confirmation import LOOKS, MET, Candidate, shortlist, still_open
from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.statistics import share_across_seeds

_CONCENTRATION = 35  # at 90%, seeds then differ by 5 points, as they do on `crossroads`


def draw_seeds(rng: np.random.Generator, truth: float, count: int) -> np.ndarray:
    """Return (3, count): each seed's seen sightings, sightings and tracks."""
    columns = []
    for share in rng.beta(_CONCENTRATION * truth, _CONCENTRATION * (1 - truth), count):
        lengths = rng.geometric(1 / 14, rng.poisson(50) + 1)
        seen = rng.binomial(
            lengths, rng.beta(2 * share + 1e-9, 2 * (1 - share) + 1e-9, len(lengths))
        )
        columns.append((seen.sum(), lengths.sum(), len(lengths)))
    return np.transpose(columns)


def passes(rng: np.random.Generator, truth: float, required: float) -> bool:
    """Run the looks of one study, and return whether any candidate met the requirement."""
    goals = [Need(None, required, 1)]
    remaining = candidates = shortlist([Candidate((k,), k, k / 1000) for k in range(3)], goals)
    for count in np.diff([0, *LOOKS]):
        for one in remaining:
            for seen, sightings, tracks in draw_seeds(rng, truth, count).T:
                one.seen.append(np.array([[seen]]))
                one.sightings.append(np.array([sightings]))
                one.tracks.append(np.array([tracks]))
        remaining = still_open(candidates, goals)
    return any(one.verdict(goals) == MET for one in candidates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    studies, rng = parser.parse_args().studies, np.random.default_rng(0)
    for truth in (0.9, 0.98):
        for count in (2, 6, 24):
            drawn = np.stack([draw_seeds(rng, truth, count) for _ in range(studies)], axis=1)
            found = share_across_seeds(drawn[0], drawn[1], drawn[2].sum(axis=1))
            held = ((found.low <= truth) & (truth <= found.high)).mean()
            print(f"  truth {truth:.0%}, {count} seeds: the interval holds it in {held:.1%}")
    for truth, required in ((0.8999, 0.9), (0.9799, 0.98), (0.92, 0.9)):
        share = np.mean([passes(rng, truth, required) for _ in range(studies)])
        print(f"  truth {truth:.2%}, {required:.0%} required: met in {share:.1%} of studies")


if __name__ == "__main__":
    main()
