"""Checks that the 3D boxes fit their points."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.classes import has_plausible_size
from polecast.core.geometry.boxes import Boxes, count_members
from polecast.core.geometry.pose import transform_points
from polecast.datasets.checks.findings import Findings
from polecast.datasets.levelling import LevelFrame
from polecast.datasets.mount import Mount
from polecast.datasets.records import moved_above

_SKIN_M, _ROAD_M = 0.08, 0.2
_ENOUGH_POINTS = 15
_FAR_BETTER = 1.3
_OFTEN = 0.25


def _alternatives(boxes: Boxes) -> dict[str, Boxes]:
    """What the boxes would be, were each of the usual conversion mistakes undone."""
    half_up = boxes.rotations()[:, :, 2] * boxes.size_m[:, 2:] / 2
    return {
        "turned by 90 degrees, or with length and width swapped": replace(
            boxes, size_m=boxes.size_m[:, [1, 0, 2]]
        ),
        "mirrored in heading": replace(boxes, rpy_rad=boxes.rpy_rad * (1, 1, -1)),
        "mirrored left to right": replace(
            boxes, centre_m=boxes.centre_m * (1, -1, 1), rpy_rad=boxes.rpy_rad * (-1, 1, -1)
        ),
        "lifted by half their height": replace(boxes, centre_m=boxes.centre_m + half_up),
        "lowered by half their height": replace(boxes, centre_m=boxes.centre_m - half_up),
    }


@dataclass(frozen=True)
class Fit:
    """How well one frame's boxes fit their points."""

    votes: dict[str, tuple[int, int]]  # by alternative, the boxes that it helps and that it harms
    judged: int  # boxes with enough points to tell
    unexplained: int  # boxes that are not known to be hidden
    empty: int  # those of them with no points above the road


def check_labels(boxes: Boxes, where: str, findings: Findings) -> Boxes:
    """Report the faults that show without a cloud, and return the valid boxes."""
    valid = np.isfinite(np.hstack([boxes.centre_m, boxes.size_m, boxes.rpy_rad])).all(axis=1) & (
        boxes.size_m > 0
    ).all(axis=1)
    for _ in range((~valid).sum()):
        findings.add("invalid-box", "boxes with no size", where)
    for k in np.flatnonzero(valid & ~has_plausible_size(boxes.class_name, boxes.size_m)):
        size = " x ".join(f"{side_m:.2f}" for side_m in boxes.size_m[k])
        what = f"{where}: id {boxes.id[k]} is a {boxes.class_name[k]} of {size} m"
        # It is a note, since published datasets have a few such labels.
        message = "boxes whose size does not fit their class"
        findings.add("implausible-size", message, what, is_fault=False)
    ids = boxes.id[boxes.id >= 0]
    if len(set(ids.tolist())) < len(ids):
        findings.add("repeated-id", "frames in which two boxes share an id", where)
    return boxes[valid]


class BoxCheck:
    """One sensor's boxes. `sweep_s` is how long objects move after their labels' instant."""

    def __init__(self, name: str, mount: Mount | None, sweep_s: float, findings: Findings) -> None:
        self._name = name
        self._mount = mount
        self._sweep_s = sweep_s
        self._findings = findings
        self._better: Counter[str] = Counter()
        self._worse: Counter[str] = Counter()
        self._judged = self._empty = self._unexplained = 0

    def measure(
        self, xyz_m: np.ndarray, boxes: Boxes, stamp_ns: int, where: str, findings: Findings
    ) -> Fit:
        """Check one frame, and put its faults into `findings`. Any thread may call this."""
        boxes = check_labels(boxes, where, findings)
        if self._sweep_s:
            travel_m = np.nan_to_num(boxes.velocity_mps) * self._sweep_s
            grown_m = boxes.size_m + np.outer(np.linalg.norm(travel_m, axis=1), (1, 0, 0))
            boxes = replace(boxes, centre_m=boxes.centre_m + travel_m / 2, size_m=grown_m)

        held = count_members(boxes, xyz_m, _SKIN_M)
        for k in np.flatnonzero(
            (boxes.points >= 5) & (held < 0.5 * boxes.points) & (held < boxes.points - 4)
        ):
            what = f"{where}: id {boxes.id[k]} claims {boxes.points[k]:.0f} and holds {held[k]}"
            findings.add("empty-box", "boxes that lack the points that they claim", what)
        unexplained = np.isnan(boxes.visibility)

        # Any box that reaches the road holds points, so the road is left out of the comparison.
        level = self._mount.level_frame(stamp_ns) if self._mount else LevelFrame(np.eye(4))
        if level.plane is not None:
            level_m = moved_above(level.level_from_sensor, xyz_m, _ROAD_M)
        else:
            level_m = transform_points(level.level_from_sensor, xyz_m).astype(np.float32)
        levelled = boxes.transformed(level.level_from_sensor)
        options = _alternatives(levelled)
        counts = count_members(Boxes.concatenate([levelled, *options.values()]), level_m, _SKIN_M)
        counts = counts.reshape(1 + len(options), len(boxes))
        now, others = counts[0], counts[1:]
        better, worse = (
            ((a >= _ENOUGH_POINTS) & (a > _FAR_BETTER * b)).sum(axis=1).tolist()
            for a, b in ((others, now), (now, others))
        )
        votes = dict(zip(options, zip(better, worse, strict=True), strict=True))
        judged = int((counts.max(axis=0) >= _ENOUGH_POINTS).sum())
        if correction := _verdict(votes, judged, least=3):
            findings.add(
                "misfit-boxes", f"frames whose boxes would fit far better {correction}", where
            )
        return Fit(votes, judged, int(unexplained.sum()), int((unexplained & (now == 0)).sum()))

    def add(self, fit: Fit) -> None:
        """Count a frame toward the verdict on the whole sensor."""
        self._judged += fit.judged
        self._unexplained += fit.unexplained
        self._empty += fit.empty
        for name, (better, worse) in fit.votes.items():
            self._better[name] += better
            self._worse[name] += worse

    def finish(self) -> None:
        votes = {name: (self._better[name], self._worse[name]) for name in self._better}
        if name := _verdict(votes, self._judged, least=1):
            what = f"{self._name}: {votes[name][0]} of {self._judged} boxes"
            self._findings.add(
                "misfit-boxes", f"sensors whose boxes would fit far better {name}", what
            )
        if self._empty:
            # Labellers do box a few objects that only a camera or another frame shows.
            is_fault = self._empty > 0.5 * self._unexplained
            what = f"{self._name}: {self._empty} of {self._unexplained}"
            message = "boxes with no points above the road" + ", over half of a sensor's" * is_fault
            self._findings.add("empty-box", message, what, is_fault=is_fault, count=self._empty)


def _verdict(votes: dict[str, tuple[int, int]], judged: int, least: int) -> str | None:
    """The change that helps many boxes and harms few, if there is one."""
    clear = {
        name: better - worse
        for name, (better, worse) in votes.items()
        if better >= max(least, _OFTEN * judged, 3 * worse)
    }
    return max(clear, key=lambda name: clear[name], default=None)
