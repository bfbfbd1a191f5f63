"""Chooses among a sweep's mounts, and words the recommendation."""

from dataclasses import dataclass

import numpy as np

from polecast.analysis.mounting import wording
from polecast.analysis.mounting.confirmation import INDIFFERENCE, MET, NOT_MET, Candidate
from polecast.analysis.mounting.sightings import Sightings
from polecast.analysis.mounting.statistics import group_sums, ratio_variance
from polecast.analysis.mounting.study import Question, Study

_MOST_RIVALS, _NAMED_TIES = 4, 3
_CLEARLY = 2.0  # standard errors
# One queue behind a truck hides many tracks from a low mount, so heights get more slack.
_HEIGHT_SLACK = 0.03


class MountChooser:
    """Prefers the lowest mount that meets the requirements, or else the one that sees the most."""

    def __init__(self, question: Question) -> None:
        self._goals, self._has_needs = question.goals, bool(question.needs)
        self._heights_m = np.array([mount.sensor.height_m for mount in question.mounts])

    def ranking(self, found: Sightings, mounts: np.ndarray) -> np.ndarray:
        """Order the rows by their worst goal. The 10th percentile of returns breaks ties."""
        if not len(found.track):
            return np.arange(len(mounts))
        returns = np.percentile(found.points, 10, axis=1, method="lower")
        margins = found.margins(self._goals, found.points)
        return np.lexsort((self._heights_m[mounts], -returns, -margins))

    def survivors(self, found: Sightings, mounts: np.ndarray) -> np.ndarray:
        """Drop each mount that is clearly behind one that would be preferred anyway."""
        heights_m, ranking = self._heights_m[mounts], self.ranking(found, mounts)
        of_height, of_any = np.empty(len(mounts), int), np.full(len(mounts), ranking[0])
        for row in self._best_of_each(heights_m, ranking):
            of_height[heights_m == heights_m[row]] = row
            if self._has_needs:  # a lower mount is worth having even if a higher sees more
                of_any[heights_m == heights_m[row]] = ranking[heights_m[ranking] <= heights_m[row]][
                    0
                ]
        is_out = (self._behind(found, of_height) > 0) | (
            self._behind(found, of_any) > _HEIGHT_SLACK
        )
        return mounts[~is_out]

    def _behind(self, found: Sightings, best: np.ndarray) -> np.ndarray:
        """Return how far each row is behind its row in `best`, beyond the sampling error."""
        errors = []
        for goal in self._goals:
            part = found.of(goal)
            sums, sizes = group_sums(part.points >= goal.min_points, part.track)
            errors.append(np.sqrt(ratio_variance(sums[best] - sums, sizes)[1]))
        margins = found.margins(self._goals, found.points)
        return margins[best] - margins - _CLEARLY * np.max(errors, axis=0)

    def candidates(self, found: Sightings, mounts: np.ndarray, spare: bool) -> list[Candidate]:
        """Return the best mount of each height; or with no requirements, the best few."""
        ranking, heights_m = self.ranking(found, mounts), self._heights_m[mounts]
        rows = ranking[: _MOST_RIVALS if spare else 1]
        if self._has_needs:
            rows = self._best_of_each(heights_m, ranking)
        margins = found.margins(self._goals, found.points)
        return [Candidate((int(mounts[k]),), heights_m[k], margins[k]) for k in rows]

    @staticmethod
    def _best_of_each(groups: np.ndarray, ranking: np.ndarray) -> np.ndarray:
        return ranking[np.unique(groups[ranking], return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Advice:
    """A sweep's answer, and the sentences that explain it."""

    featured: int  # the mount that the answer names
    is_recommended: bool
    verdict: str  # empty without requirements
    ranking: np.ndarray  # (M,) mounts, best first, on the traffic that all of them saw
    verdicts: dict[int, str]  # of the mounts that were judged
    sentences: list[str]

    @property
    def leading(self) -> list[int]:
        """The named mount, then the other candidates, and then the rest from the best on."""
        return list(dict.fromkeys([self.featured, *self.verdicts, *self.ranking.tolist()]))


def advise(study: Study) -> Advice:
    """Recommend the lowest mount that meets the requirements, or the best if there are none."""
    question, everyone = study.question, study.shown.mounts
    ranking = MountChooser(question).ranking(study.sightings(everyone), everyone)
    pick, verdict = study.answer()
    need, name = wording.need_text(study), _label(study, pick)
    sees, is_recommended = wording.evidence(study, pick, "It sees"), study.margin(pick) >= 0
    if not question.needs:
        is_recommended = bool(study.joint_share(question.goals[0], pick.mounts).mean[0] > 0)
        sentences = [f"Best mount: {name}.", *sees]
        if not is_recommended:
            subject = question.goals[0].subject
            sentences = [
                f"No mount sees any of {subject}. Check the pitch, the yaw and the region."
            ]
        elif study.is_checked and study.ending == "settled" and len(study.candidates) > 1:
            sentences.append(
                f"No runner-up is ahead of it by over {INDIFFERENCE * 100:g} percentage point."
            )
        elif study.kind in ("frames", "replayed"):
            sentences += _ties(study, ranking)
    elif verdict == MET:
        shown = "that sees" if study.kind == "scripted" else "shown to see"
        sentences = [f"Lowest mount {shown} {need}: {name}.", *sees, *_lower(study, pick)]
    elif verdict == NOT_MET:
        sentences = [f"No mount sees {need}.", f"The nearest is {name}.", *sees]
    else:
        if study.is_checked:
            headline = f"Undecided: no mount is shown to see {need}. The likeliest is {name}."
        elif is_recommended:
            headline = f"Undecided: the lowest mount that sees {need} in these frames is {name}."
        else:
            headline = f"No mount sees {need} in these frames. The nearest is {name}."
        sentences = [headline, *sees, wording.what_would_settle(study, pick)]
    sentences += wording.cautions(study, pick)
    judged = study.candidates if study.is_checked else [pick]
    verdicts = {one.mounts[0]: study.verdict_of(one) if verdict else "" for one in judged}
    return Advice(pick.mounts[0], is_recommended, verdict, ranking, verdicts, sentences)


def _label(study: Study, candidate: Candidate) -> str:
    return study.question.mounts[candidate.mounts[0]].label(study.question.mounts)


def _ties(study: Study, ranking: np.ndarray) -> list[str]:
    """Name the mounts whose paired difference to the best has an interval that holds zero."""
    mounts, found = study.question.mounts, study.sightings(ranking)
    seen = (found.points >= study.question.min_points).astype(np.int8)
    tied = ranking[1:][study.estimate(seen[0] - seen[1:], found).low <= 1e-12]
    named = "; ".join(mounts[k].label(mounts) for k in tied[:_NAMED_TIES])
    more = f"; and {len(tied) - _NAMED_TIES} more" * (len(tied) > _NAMED_TIES)
    return [f"This traffic cannot tell it apart from: {named}{more}."] * bool(len(tied))


def _lower(study: Study, pick: Candidate) -> list[str]:
    """Say what became of the mounts under the recommended one."""
    lower = sorted((c for c in study.candidates if c.cost < pick.cost), key=lambda c: -c.cost)
    if not lower or not study.is_checked:
        return []
    undecided = [one for one in lower if study.verdict_of(one) != NOT_MET]
    one = (undecided or lower)[0]
    text = f"{_label(study, one)}, sees {' and '.join(wording.share_texts(study, one))}"
    if not undecided:
        return [f"The best of the next height down, {text}, which falls short."]
    return [f"A lower mount, {text}, and is undecided. {wording.what_would_settle(study, one)}"]
