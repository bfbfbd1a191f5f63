"""One sensor's unbroken sequence of frames, from detections to tracked boxes."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import suppress, upright
from polecast.core.geometry.pose import invert, wrap_angle
from polecast.datasets.levelled import LevelledDataset
from polecast.labelling.background import MIN_FRAMES, STANDING_M, Background
from polecast.labelling.detections import FLIPS, detect_flipped
from polecast.labelling.scoring import MOST_GAIN, judge, mean_score, with_odds
from polecast.labelling.smoothing import smoothed, travelled_m
from polecast.labelling.store import Store
from polecast.labelling.tracker import LONGEST_STEP_S, Tracker
from polecast.perception.columns import SIZE, YAW
from polecast.perception.groups import is_vehicle_group
from polecast.perception.inference import BaseDetector
from polecast.perception.slices import thinned

log = logging.getLogger(__name__)
_BACKGROUND_FRAMES = 24
# Where frames are close together, a track with fewer detections stays only if it is very sure.
_FLICKER_HITS, _FLICKER_LOG_ODDS = 3, -2.0
_BRIEF_SHARE = 0.25
_SHORT_GAP_S, _FILL_POINTS = 0.55, 3  # in a longer gap, a box is kept only where it holds returns
_MOST_IOU = 0.25


@dataclass(frozen=True)
class TrackSummary:
    id: int
    class_name: str
    score: float
    evidence: str
    first_index: int  # of the dataset's frames
    frames: int
    detections: int
    travelled_m: float
    position_m: tuple[float, float]  # in the first frame's level frame


class SensorSequence:
    """Tracks lie in the first frame's level frame, which for a fixed sensor is every frame's."""

    def __init__(
        self, source: LevelledDataset, indices: np.ndarray, detector: BaseDetector, store: Store
    ) -> None:
        self._source, self.indices, self._detector, self._store = source, indices, detector, store
        stamps_ns = source.dataset.stamps_ns[indices]
        self._times_s = (stamps_ns - stamps_ns[0]) / 1e9
        steps_s = np.diff(self._times_s, prepend=-np.inf, append=np.inf)
        self._is_lone = np.minimum(steps_s[:-1], steps_s[1:]) > LONGEST_STEP_S  # by frame
        self._groups = list(detector.config.classes.values())
        self._is_vehicle = np.array([is_vehicle_group(members) for members in self._groups])
        first = int(indices[0])
        self._is_fixed = source.is_fixed(first)
        self._track_from_world = invert(source.world_from_level(first))

    def _track_from_level(self, index: int) -> np.ndarray:
        if self._is_fixed:
            return np.eye(4)
        return self._track_from_world @ self._source.world_from_level(index)

    def detect(self) -> Iterator[None]:
        """Store each frame's detections, and yield after each frame.

        A track averages the flips when its frames take them in turn. A lone frame takes all four.
        """
        for k, index in enumerate(self.indices.tolist()):
            ground, pose = self._source.height_map(index), self._track_from_level(index)
            flips = FLIPS if self._is_lone[k] else [FLIPS[k % len(FLIPS)]]
            rows = detect_flipped(
                self._detector, ground.flattened(self._source.points(index)), flips
            )
            rows["box"][:, 2] += ground.z_m(rows["box"][:, :2])
            rows["box"] = upright(_boxes(rows["box"]).transformed(pose))
            rows["frame"], rows["time_s"], rows["sensor_m"] = index, self._times_s[k], pose[:2, 3]
            self._store.add_detections(rows)
            yield

    def link(self) -> Iterator[None]:
        """Track forward and then backward, and yield after each frame of either.

        A track's speed is unknown at its start and well known at its end. So going backward joins
        the pieces that going forward could not.
        """
        for way in (1, -1):
            tracker = Tracker.for_groups(self._groups)
            for index, time_s in zip(self.indices[::way], self._times_s[::way], strict=True):
                links = tracker.step(self._store.detections(int(index)), way * time_s)
                self._store.link((a, b) if way > 0 else (b, a) for a, b in links)
                yield

    def finish(self, ids: Iterator[int], least_scores: np.ndarray) -> Iterator[TrackSummary]:
        """Store the boxes of each track whose score reaches its group's least, and yield it."""
        background = self._background()
        may_flicker = ~self._is_lone & ((~self._is_lone).sum() >= 2 * _FLICKER_HITS)
        confident = brief = 0  # detections, and those of them in tracks that are too short
        for first, index in enumerate(self.indices.tolist()):
            for track in self._store.tracks(index):
                span = slice(first, np.searchsorted(self.indices, track["frame"][-1]) + 1)
                group = np.bincount(track["group"], track["score"] ** 2).argmax()
                score = mean_score(track, len(self.indices[span]))
                count = int((track["score"] >= least_scores[group]).sum())
                confident += count
                if may_flicker[first] and len(track) < _FLICKER_HITS:
                    brief, score = brief + count, with_odds(score, _FLICKER_LOG_ODDS)
                if with_odds(score, MOST_GAIN) < least_scores[group]:
                    continue
                verdict = judge(
                    track, score, self._is_vehicle[group], background, self._times_s[-1]
                )
                if verdict.score < least_scores[group]:
                    continue
                name = self._groups[group][0]
                rows = smoothed(
                    track, self.indices[span], self._times_s[span], name == "pedestrian"
                )
                rows["track"], rows["score"] = (id := next(ids)), verdict.score
                self._store.add_boxes(rows)
                x_m, y_m = rows["box"][0, :2].tolist()
                yield TrackSummary(
                    id, name, *verdict, index, len(rows), len(track), travelled_m(track), (x_m, y_m)
                )
        if brief > max(_BRIEF_SHARE * confident, 10):
            log.warning(
                "%s: %.0f%% of the detections could not be tracked, and only the surest of those "
                "were kept. If the frames are further apart than their timestamps say, import "
                "them with their true times, or use `polecast detect pretrained`.",
                self._source.sensor_info(int(self.indices[0])).key,
                100 * brief / confident,
            )

    def _background(self) -> Background | None:
        if not self._is_fixed or len(self.indices) < MIN_FRAMES:
            return None
        clouds_m = []
        for index in self.indices[:: len(self.indices) // _BACKGROUND_FRAMES + 1].tolist():
            ground = self._source.height_map(index)
            points = thinned(
                ground.flattened(self._source.points(index)), self._detector.config.range_m + 5
            )
            xyz_m = points[points[:, 2] > STANDING_M, :3]
            clouds_m.append(
                xyz_m + np.outer(ground.z_m(xyz_m[:, :2]), (0, 0, 1)).astype(np.float32)
            )
        return Background(clouds_m)

    def labels(self, index: int, xyz_m: np.ndarray) -> Boxes:
        """A frame's finished boxes in its sensor's frame, which is that of the (P, 3) points."""
        rows = self._store.boxes(index)
        level_from_sensor = self._source.level_frame(index).level_from_sensor
        boxes = replace(
            _boxes(rows["box"]),
            id=rows["track"].copy(),
            class_name=np.array([members[0] for members in self._groups])[rows["group"]],
            velocity_mps=np.insert(rows["velocity_mps"], 2, 0 * rows["velocity_mps"][:, 0], axis=1),
            angular_velocity_radps=np.outer(rows["yaw_rate_radps"], (0, 0, 1)),
            score=rows["score"].copy(),
        ).transformed(invert(self._track_from_level(index) @ level_from_sensor))
        raised_m = boxes.centre_m + boxes.rotations()[:, :, 2] * STANDING_M
        standing = [len(members) for members in replace(boxes, centre_m=raised_m).members(xyz_m)]
        kept = np.flatnonzero((rows["gap_s"] < _SHORT_GAP_S) | (np.array(standing) >= _FILL_POINTS))
        rank = rows["score"][kept] - (rows["gap_s"][kept] > 0)  # a detection beats a filled gap
        return boxes[np.sort(kept[suppress(rows["box"][kept], rank, _MOST_IOU)])]


def _boxes(rows: np.ndarray) -> Boxes:
    return Boxes.create("", rows[:, :3], rows[:, SIZE], wrap_angle(rows[:, YAW:]) * (0, 0, 1))
