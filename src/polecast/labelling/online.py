"""Online tracking: each frame's boxes at once, from that frame and the ones before it."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import suppress
from polecast.core.geometry.pose import wrap_angle
from polecast.labelling.scoring import MOST_GAIN, mean_score, motion_log_odds, with_odds
from polecast.labelling.smoothing import headings, resized_centres_m, typical_size_m
from polecast.labelling.tracker import Tracker
from polecast.perception.columns import HEIGHT, SIZE, YAW
from polecast.perception.config import ModelConfig

_HISTORY = 20  # the detections of a track that give its size, class and score
_COAST_S, _COAST_HITS = 0.35, 5  # a track with this many detections outlives so short a miss
_MOST_IOU = 0.25


@dataclass
class _Track:
    detections: np.ndarray  # the latest `DETECTION` rows
    id: int | None = None  # given when the track is first reported


class OnlineTracker:
    """Tracks the detections of one fixed sensor, in its level frame."""

    def __init__(self, config: ModelConfig, min_score: float | None = None) -> None:
        self._groups = list(config.classes.values())
        tuned = (config.thresholds or [], config.least_track_scores)
        # A track has to be surer to begin than to go on, so that it does not flicker.
        self._keep_scores, self._start_scores = (
            scores if min_score is None else [min_score] * len(scores) for scores in tuned
        )
        self._track_ids, self._frame, self._detection_count = itertools.count(1), 0, 0
        self.reset()

    def reset(self) -> None:
        """Forget every track. No id is given twice."""
        self._tracker = Tracker.for_groups(self._groups)
        self._tracks: dict[int, _Track] = {}  # by the id of the last detection

    def step(self, detections: np.ndarray, time_s: float) -> Boxes:
        """Take one frame's `DETECTION` rows, and return the tracked boxes at its time."""
        detections["id"] = self._detection_count + np.arange(len(detections))
        detections["frame"], detections["time_s"] = self._frame, time_s
        earlier = {new: old for old, new in self._tracker.step(detections, time_s)}
        for k, id in enumerate(detections["id"].tolist()):
            track = self._tracks.pop(earlier.get(id, -1), None) or _Track(detections[:0])
            track.detections = np.append(track.detections[1 - _HISTORY :], detections[k : k + 1])
            self._tracks[id] = track
        velocities_mps = self._tracker.velocities_mps()
        self._tracks = {id: self._tracks[id] for id in velocities_mps}
        reported = [
            box
            for id, track in self._tracks.items()
            if (box := self._report(track, velocities_mps[id], time_s))
        ]
        self._frame, self._detection_count = (
            self._frame + 1,
            self._detection_count + len(detections),
        )
        if not reported:
            return Boxes.create()
        ids, names, rows, velocity_mps, scores, is_seen = map(np.array, zip(*reported, strict=True))
        boxes = Boxes.create(names, rows[:, :3], rows[:, SIZE], rows[:, YAW:] * (0, 0, 1), id=ids)
        boxes = replace(boxes, score=scores, velocity_mps=velocity_mps)
        return boxes[np.sort(suppress(rows, scores + is_seen, _MOST_IOU))]

    def _report(
        self, track: _Track, velocity_mps: np.ndarray, time_s: float
    ) -> tuple[int, str, np.ndarray, np.ndarray, float, bool] | None:
        """A sure track's id, class, box, velocity and score, and whether this frame shows it."""
        rows = track.detections
        unseen_s = time_s - rows["time_s"][-1]
        if unseen_s > (_COAST_S if len(rows) >= _COAST_HITS else 0):
            return None
        if rows["score"].max() < min(self._keep_scores) / 2:  # most tracks are clutter
            return None
        weights = rows["score"] ** 2
        group = int(np.bincount(rows["group"], weights).argmax())
        members = self._groups[group]
        score = mean_score(rows, self._frame - rows["frame"][0] + 1)
        least = (self._start_scores if track.id is None else self._keep_scores)[group]
        # Motion speaks for a doubtful track, since clutter stands still.
        if score < least and (
            with_odds(score, MOST_GAIN) < least or with_odds(score, motion_log_odds(rows)) < least
        ):
            return None
        track.id = track.id or next(self._track_ids)

        size_m, last = typical_size_m(rows), rows["box"][-1]
        xy_m = resized_centres_m(rows[-1:], size_m)[0] + velocity_mps * unseen_s
        vote = weights @ np.cos(rows["box"][:, YAW] - last[YAW])
        yaw_rad = headings(last[YAW:], velocity_mps[None], members == ["pedestrian"], vote)
        z_m = last[2] + (size_m[2] - last[HEIGHT]) / 2
        box = np.concatenate([xy_m, [z_m], size_m, wrap_angle(yaw_rad)])
        velocity_mps = np.append(velocity_mps, 0) if len(rows) > 1 else np.full(3, np.nan)
        return track.id, members[0], box, velocity_mps, score, not unseen_s
