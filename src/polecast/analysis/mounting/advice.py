"""Recommends a mount from a sweep, and states how certain the recommendation is."""

from dataclasses import dataclass

import numpy as np

from polecast.analysis.mounting.statistics import Estimate
from polecast.analysis.mounting.study import Study

_NAMED_TIES = 3


@dataclass(frozen=True, eq=False)
class Advice:
    """The ranking of a sweep's mounts, and the sentences that explain it."""

    recommended: int | None  # None if no mount meets the needs
    ranking: np.ndarray  # (M,) mounts, best first
    ties: np.ndarray  # (M,) bool: cannot be told from the best
    shares: list[Estimate]  # one for each goal
    sentences: list[str]

    @property
    def featured(self) -> int:
        return int(self.ranking[0]) if self.recommended is None else self.recommended


def advise(study: Study) -> Advice:
    """Recommend the lowest mount that meets the requirements, or the best if there are none."""
    mounts, goals = study.mounts, study.goals
    shares = [study.seen_share(goal, study.counts.points) for goal in goals]
    heights_m = np.array([mount.sensor.height_m for mount in mounts])
    # A mount is as good as its worst goal. The 10th percentile of returns breaks ties.
    margins = np.array([share.mean - goal.share for goal, share in zip(goals, shares, strict=True)])
    returns = np.percentile(study.counts.points, 10, axis=1, method="lower")
    ranking = np.lexsort((heights_m, -returns, -margins.min(axis=0).round(9)))
    best = int(ranking[0])
    ties = np.all([share.ties_with(best) for share in shares], axis=0)

    def label(k: int) -> str:
        return mounts[k].label(mounts)

    def sees(k: int) -> str:
        parts = [
            f"{share.share_text(k)} of {goal.subject}"
            for goal, share in zip(goals, shares, strict=True)
        ]
        return f"It sees {', and '.join(parts)}."

    def lowest(allowed: np.ndarray) -> int | None:
        return min(
            (int(k) for k in ranking if allowed[k]), key=lambda k: heights_m[k], default=None
        )

    recommended: int | None = best
    if not study.needs and not shares[0].mean.any():
        nothing = (
            f"No mount sees any of {goals[0].subject}. Check the pitch, the yaw and the region."
        )
        return Advice(None, ranking, ties, shares, [nothing])
    if not study.needs:
        sentences = [f"Best mount: {label(best)}.", sees(best)]
    else:
        need = " and ".join(map(str, goals))
        recommended = lowest(
            np.all([g.is_met(s.mean) for g, s in zip(goals, shares, strict=True)], axis=0)
        )
        if recommended is None:
            sentences = [f"No mount sees {need}.", f"The nearest is {label(best)}. {sees(best)}"]
        else:
            sentences = [f"Lowest mount that sees {need}: {label(recommended)}.", sees(recommended)]
            lows = [np.where(s.has_interval, s.interval()[0], s.mean) for s in shares]
            sure = np.all([goal.is_met(low) for goal, low in zip(goals, lows, strict=True)], axis=0)
            if not sure[recommended]:
                safe = lowest(sure)
                sentences.append(
                    "Its interval reaches below the requirement. "
                    + (
                        "So does every mount's."
                        if safe is None
                        else f"The lowest whose whole interval meets it is {label(safe)}."
                    )
                )
    others = [int(k) for k in ranking[1:] if ties[k]]
    if others:
        named = "; ".join(map(label, others[:_NAMED_TIES]))
        more = f"; and {len(others) - _NAMED_TIES} more" * (len(others) > _NAMED_TIES)
        sentences.append(
            f"In the share seen, the best mount ({label(best)}) cannot be told apart from: "
            f"{named}{more}."
        )
    elif len(mounts) > 1 and all(share.has_interval for share in shares):
        sentences.append(
            f"The best mount ({label(best)}) is ahead of each of the others, at 95% confidence."
        )
    return Advice(recommended, ranking, ties, shares, sentences + study.caution())
