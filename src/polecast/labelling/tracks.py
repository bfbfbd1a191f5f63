"""From one sequence's stored detections to its smoothed tracks, which are yet to be scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polecast.labelling.scoring import mean_score
from polecast.labelling.smoothing import smoothed
from polecast.labelling.store import Store
from polecast.labelling.tracker import LONGEST_STEP_S, Tracker

BRIEF_DETECTIONS = 3  # where frames are close together, a track with fewer is usually clutter


@dataclass(frozen=True, eq=False)
class Track:
    detections: np.ndarray  # `DETECTION` rows
    boxes: np.ndarray  # `TRACKED_BOX` rows, one for each frame from the first to the last
    score: float  # from the detections' own scores alone
    is_lone: bool  # whether its frames are too far apart, or too few, to follow what moves

    @property
    def group(self) -> int:
        return int(self.boxes["group"][0])

    @property
    def is_one_frame(self) -> bool:
        """Whether it is a single detection that no other frame could have confirmed."""
        return self.is_lone and len(self.detections) == 1


class Tracking:
    """Links and smooths the detections that a store holds for some frames."""

    def __init__(
        self, store: Store, frames: np.ndarray, times_s: np.ndarray, groups: Sequence[list[str]]
    ) -> None:
        self._store = store
        self._frames = frames
        self._groups = groups
        self.times_s = times_s
        steps_s = np.diff(times_s, prepend=-np.inf, append=np.inf)
        self.is_lone = np.minimum(steps_s[:-1], steps_s[1:]) > LONGEST_STEP_S  # by frame
        self._has_few_close_frames = (~self.is_lone).sum() < 2 * BRIEF_DETECTIONS

    def has_no_neighbours(self, position: int) -> bool:
        """Whether too few frames are close to this one for a track to average over them."""
        return bool(self.is_lone[position] or self._has_few_close_frames)

    def link(self) -> Iterator[None]:
        """Track forward and then backward, and yield after each frame of either.

        A track's speed is unknown at its start and well known at its end. So going backward joins
        the pieces that going forward could not.
        """
        for direction in (1, -1):
            tracker = Tracker.for_groups(self._groups)
            frames = self._frames[::direction].tolist()
            for frame, time_s in zip(frames, self.times_s[::direction], strict=True):
                links = tracker.step(self._store.detections(frame), direction * time_s)
                self._store.link(link if direction > 0 else (link[1], link[0]) for link in links)
                yield

    def tracks(self, least_score: float, *, has_true_motion: bool = True) -> Iterator[Track]:
        """Yield the tracks that score at least so much, in the order in which they begin.

        Without `has_true_motion`, as from a moving sensor with no poses, motion gives no heading.
        """
        for first, frame in enumerate(self._frames.tolist()):
            for detections in self._store.tracks(frame):
                last = np.searchsorted(self._frames, detections["frame"][-1])
                frames = self._frames[first : last + 1]
                score = mean_score(detections, len(frames))
                if score < least_score:
                    continue
                group = int(np.bincount(detections["group"], detections["score"] ** 2).argmax())
                boxes = smoothed(
                    detections,
                    frames,
                    self.times_s[first : last + 1],
                    is_person=self._groups[group][0] == "pedestrian",
                    has_true_motion=has_true_motion,
                )
                yield Track(detections, boxes, score, self.has_no_neighbours(first))
