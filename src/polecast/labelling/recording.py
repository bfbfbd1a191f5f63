"""One sensor's unbroken sequence of frames, from detections to tracked boxes."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.geometry.boxes import Boxes, count_members
from polecast.core.geometry.overlap import suppress, upright
from polecast.core.geometry.pose import invert
from polecast.datasets.levelled import LevelledDataset
from polecast.labelling.detections import FrameDetector, upright_boxes
from polecast.labelling.frame_spacing import seem_far_apart
from polecast.labelling.scoring import MOST_GAIN, evidence, evidence_log_odds, with_odds
from polecast.labelling.smoothing import travelled_m
from polecast.labelling.store import Store
from polecast.labelling.track_refinement import LEAST_REFINED_SCORE, TrackRefiner
from polecast.labelling.tracks import BRIEF_DETECTIONS, Track, Tracking
from polecast.perception.dataset_history import DatasetHistory
from polecast.perception.groups import is_vehicle_group
from polecast.perception.inference import BaseDetector
from polecast.perception.metrics import MatchingRules

log = logging.getLogger(__name__)
_BRIEF_LOG_ODDS = -2.0
_APART_S = 4.0  # stands for the step between frames that are too far apart to track
_TRACKS_AT_ONCE = 32
# In a longer gap than this, a box is kept only where it holds returns that are clear of the road.
_SHORT_GAP_S = 0.55
_FILL_POINTS = 3
_CLEAR_OF_ROAD_M = 0.3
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
        self._source = source
        self.indices = indices
        self._detector = detector
        self._store = store
        self._groups = list(detector.config.classes.values())
        stamps_ns = source.dataset.stamps_ns[indices]
        self._tracking = Tracking(store, indices, (stamps_ns - stamps_ns[0]) / 1e9, self._groups)
        first = int(indices[0])
        self._is_fixed = source.is_fixed(first)
        self._track_from_world = invert(source.world_from_level(first))
        # A moving sensor with no poses leaves its own motion in the tracks.
        last_pose = self._track_from_level(int(indices[-1]))
        self._has_true_motion = self._is_fixed or not np.allclose(last_pose, np.eye(4))

    def _track_from_level(self, index: int) -> np.ndarray:
        if self._is_fixed:
            return np.eye(4)
        return self._track_from_world @ self._source.world_from_level(index)

    def detect(self) -> Iterator[None]:
        """Store each frame's detections, and yield after each frame."""
        detector = self._detector
        is_thinned = detector.config.preset.is_two_stage
        history = DatasetHistory(self._source, detector.reach_m, is_thinned=is_thinned)
        self._check_stamps(history)
        frame_detector = FrameDetector(detector)
        for k, index in enumerate(self.indices.tolist()):
            ground = self._source.height_map(index)
            time_s = self._tracking.times_s[k]
            points = history.points(index, ground)
            rows = frame_detector.step(points, time_s, is_lone=self._tracking.has_no_neighbours(k))

            track_from_level = self._track_from_level(index)
            rows["box"][:, 2] += ground.z_m(rows["box"][:, :2])
            rows["box"] = upright(upright_boxes(rows["box"]).transformed(track_from_level))
            rows["frame"] = index
            rows["time_s"] = time_s
            rows["sensor_m"] = track_from_level[:2, 3]
            self._store.add_detections(rows)
            yield

    def _check_stamps(self, history: DatasetHistory) -> None:
        """Take the frames as far apart if their clouds show that, whatever their stamps say."""
        has_moving_poses = self._has_true_motion and not self._is_fixed
        if has_moving_poses or np.median(self._tracking.is_lone):
            return
        if not seem_far_apart(lambda k: history.points(int(self.indices[k])), len(self.indices)):
            return
        log.warning(
            "%s: what moves could not be tracked, so the frames seem to be further apart than "
            "their timestamps say. Only what stands still keeps its id. If you know the true "
            "rate, give it to `import --rate`.",
            self._source.sensor_info(int(self.indices[0])).key,
        )
        times_s = _APART_S * np.arange(len(self.indices))
        self._tracking = Tracking(self._store, self.indices, times_s, self._groups)

    def link(self) -> Iterator[None]:
        """Link the detections into tracks, and yield twice for each frame."""
        # From a sensor that moves far and has no poses, the same place in two frames means nothing.
        if not self._has_true_motion and self._tracking.is_lone.all():
            return iter(())
        return self._tracking.link()

    def finish(
        self, ids: Iterator[int], min_score: float | None, refiner: TrackRefiner | None
    ) -> Iterator[TrackSummary]:
        """Store the boxes of each track whose score reaches its threshold, and yield it.

        Without a `min_score`, the thresholds are the model's own.
        """
        config = self._detector.config
        for_tracks = np.array(config.least_label_scores)
        for_detections = np.array(config.thresholds)
        if min_score is not None:
            for_tracks[:] = for_detections[:] = min_score
        for track in self._scored_tracks(min(*for_tracks, *for_detections), refiner):
            thresholds = for_tracks if self._has_evidence(track) else for_detections
            if track.score < thresholds[track.group]:
                continue
            track_id = next(ids)
            rows = track.boxes
            rows["track"] = track_id
            rows["score"] = track.score
            self._store.add_boxes(rows)
            x_m, y_m = rows["box"][0, :2].tolist()
            yield TrackSummary(
                id=track_id,
                class_name=self._groups[track.group][0],
                score=track.score,
                evidence=evidence(track.detections),
                first_index=int(rows["frame"][0]),
                frames=len(rows),
                detections=len(track.detections),
                travelled_m=travelled_m(track.detections),
                position_m=(x_m, y_m),
            )

    def _scored_tracks(self, least_score: float, refiner: TrackRefiner | None) -> Iterator[Track]:
        """Yield every track that may reach the least score, and some that do not."""
        if refiner is None:
            least_own_score = with_odds(least_score, -MOST_GAIN)
        else:
            least_own_score = min(least_score, LEAST_REFINED_SCORE)
        tracks = self._tracking.tracks(least_own_score, has_true_motion=self._has_true_motion)
        while batch := list(itertools.islice(tracks, _TRACKS_AT_ONCE)):
            with_evidence = []
            for track in batch:
                if self._has_evidence(track):
                    with_evidence.append(track)
                elif track.detections["counts"][:, 0].max() >= MatchingRules.min_points:
                    yield track
            if refiner is None:
                scored = [self._scored_by_fixed_odds(track) for track in with_evidence]
            else:
                scored = refiner.refined(with_evidence)
            yield from map(_doubted_if_brief, scored)

    def _has_evidence(self, track: Track) -> bool:
        """Whether a track shows more than its detections do. If not, it is judged as they are."""
        return self._has_true_motion and not track.is_one_frame

    def _scored_by_fixed_odds(self, track: Track) -> Track:
        is_vehicle = is_vehicle_group(self._groups[track.group])
        log_odds = evidence_log_odds(track.detections, is_vehicle, self._tracking.times_s[-1])
        return replace(track, score=with_odds(track.score, log_odds))

    def labels(self, index: int, xyz_m: np.ndarray) -> Boxes:
        """A frame's finished boxes in its sensor's frame, which is that of the (P, 3) points."""
        rows = self._store.boxes(index)
        level_from_sensor = self._source.level_frame(index).level_from_sensor
        boxes = replace(
            upright_boxes(rows["box"]),
            id=rows["track"].copy(),
            class_name=np.array([members[0] for members in self._groups])[rows["group"]],
            velocity_mps=np.insert(rows["velocity_mps"], 2, 0 * rows["velocity_mps"][:, 0], axis=1),
            angular_velocity_radps=np.outer(rows["yaw_rate_radps"], (0, 0, 1)),
            score=rows["score"].copy(),
        ).transformed(invert(self._track_from_level(index) @ level_from_sensor))

        is_kept = rows["gap_s"] < _SHORT_GAP_S
        if not is_kept.all():
            filled = boxes[~is_kept]
            raised_m = filled.centre_m + filled.rotations()[:, :, 2] * _CLEAR_OF_ROAD_M
            returns = count_members(replace(filled, centre_m=raised_m), xyz_m)
            is_kept[~is_kept] = returns >= _FILL_POINTS
        kept = np.flatnonzero(is_kept)
        rank = rows["score"][kept] - (rows["gap_s"][kept] > 0)  # a detection beats a filled gap
        return boxes[np.sort(kept[suppress(rows["box"][kept], rank, _MOST_IOU)])]


def _doubted_if_brief(track: Track) -> Track:
    """A false track of a frame or two costs few boxes, but it is counted as a whole road user."""
    if track.is_lone or len(track.detections) >= BRIEF_DETECTIONS:
        return track
    return replace(track, score=with_odds(track.score, _BRIEF_LOG_ODDS))
