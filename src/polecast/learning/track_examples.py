"""Simulates recordings, tracks a detector's boxes in them, and pairs the tracks with the truth."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import overlapping, upright
from polecast.core.geometry.pose import rotate_xy
from polecast.labelling.detections import FrameDetector
from polecast.labelling.store import Store
from polecast.labelling.track_refinement import LEAST_REFINED_SCORE, TrackInputs, track_inputs
from polecast.labelling.tracks import Track, Tracking
from polecast.learning.randomisation import View, draw_views, flattened_labels
from polecast.learning.simulated_frames import SimulatedFrame, SimulatedSite, without_site_warnings
from polecast.perception.columns import HEIGHT, YAW
from polecast.perception.config import ModelConfig
from polecast.perception.groups import group_numbers, with_vehicles_joined
from polecast.perception.history import Snapshot
from polecast.perception.inference import BaseDetector, OnnxDetector
from polecast.perception.metrics import MatchingRules
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream

CLOSE_FRAMES = 14
_CLOSE_STEPS_S = (0.1, 0.1, 0.2)
_APART_FRAMES = 4
_APART_STEP_S = 4.0
_APART_SHARE = 0.4  # of the views, those that are also tracked with their frames far apart
_LONG_BACKGROUND_SHARE = 0.6
_LONG_SPAN_S = (4.0, 120.0)
_NO_HISTORY_SHARE = 0.1
_EARLIER_FRAMES = 3
_LEAST_IOU = 0.1  # a box that overlaps a label less than this has none


@dataclass(frozen=True, eq=False)
class TrackExample:
    inputs: TrackInputs
    group: int
    # (F, 7) the label under each of the track's boxes, in that box's frame; NaN if there is none.
    truth: np.ndarray
    is_counted: np.ndarray  # (F,) False where the label has too few returns to count either way


@dataclass(frozen=True, eq=False)
class SiteTracks:
    examples: list[TrackExample]
    label_counts: np.ndarray  # by group, the labels of all frames that should have been found


def site_tracks(task: tuple[Scenario, int, Path, ModelConfig]) -> SiteTracks:
    """Track one seed of a scenario, with the ONNX files in a folder and their config."""
    scenario, seed, folder, config = task
    detector = OnnxDetector(folder, threads=1, config=config)
    rng = stream(seed, "tracks")
    step_s = rng.choice(_CLOSE_STEPS_S)
    with without_site_warnings():
        site = SimulatedSite(scenario, seed, 1, _APART_FRAMES * _APART_STEP_S)
        close = list(site.clip(0, CLOSE_FRAMES, step_s))
        apart = list(site.clip(0, _APART_FRAMES, _APART_STEP_S))

    examples: list[TrackExample] = []
    label_counts = np.zeros(len(config.classes), int)
    for view in draw_views(len(close[0]), rng):
        for points, labels, own_step_s in _recordings(view, close, step_s, apart, detector, rng):
            tracks = _tracks(detector, points, own_step_s)
            examples += _examples(tracks, labels, config)
            for one in labels:
                groups = group_numbers(config.classes, one.class_name)[_counts(one, config)]
                label_counts += np.bincount(groups[groups >= 0], minlength=len(label_counts))
    return SiteTracks(examples, label_counts)


def _recordings(
    view: View,
    close: list[list[SimulatedFrame]],
    step_s: float,
    apart: list[list[SimulatedFrame]],
    detector: BaseDetector,
    rng: np.random.Generator,
) -> Iterator[tuple[list[np.ndarray], list[Boxes], float]]:
    """Yield a view's recordings: each frame's points with their history, its labels, the step."""
    clouds, labels = zip(*map(view.cloud, close + apart), strict=True)
    ground = view.ground(clouds[len(close) :], labels)
    origin_m = view.origin_m(close[0])
    snapshots = [Snapshot.of(cloud, ground, origin_m, detector.reach_m) for cloud in clouds]
    flat_labels = [
        detector.config.preset.as_learnt(flattened_labels(one, ground)) for one in labels
    ]
    in_close, in_apart = snapshots[: len(close)], snapshots[len(close) :]
    has_history = rng.random() > _NO_HISTORY_SHARE

    def with_history(
        frames: list[Snapshot], background: list[Snapshot], span_s: float
    ) -> Iterator[np.ndarray]:
        for k, frame in enumerate(frames):
            others = [one for one in background if has_history and one is not frame]
            has_earlier = has_history and k > 0 and frames is in_close
            earlier = frames[max(k - _EARLIER_FRAMES, 0)] if has_earlier else None
            yield frame.with_history(others, span_s, earlier)

    long_span_s = np.exp(rng.uniform(*np.log(_LONG_SPAN_S)))
    if rng.random() < _LONG_BACKGROUND_SHARE:
        points = with_history(in_close, 2 * in_apart + in_close[::7], long_span_s)
    else:
        points = with_history(in_close, in_close, len(close) * step_s)
    yield list(points), flat_labels[: len(close)], step_s
    if rng.random() < _APART_SHARE:
        points = with_history(in_apart, in_apart, long_span_s)
        yield list(points), flat_labels[len(close) :], _APART_STEP_S


def _tracks(detector: BaseDetector, clouds: Sequence[np.ndarray], step_s: float) -> list[Track]:
    """Detect and track as `label` does."""
    frames = np.arange(len(clouds))
    frame_detector = FrameDetector(detector)
    with contextlib.closing(Store(":memory:")) as store:
        tracking = Tracking(store, frames, frames * step_s, list(detector.config.classes.values()))
        for frame, points in enumerate(clouds):
            time_s = tracking.times_s[frame]
            rows = frame_detector.step(points, time_s, is_lone=tracking.has_no_neighbours(frame))
            rows["frame"] = frame
            rows["time_s"] = time_s
            store.add_detections(rows)
        for _ in tracking.link():
            pass
        return list(tracking.tracks(LEAST_REFINED_SCORE))


def _counts(labels: Boxes, config: ModelConfig) -> np.ndarray:
    """Return whether each label is one that a detector is scored on."""
    is_in_range = np.linalg.norm(labels.centre_m[:, :2], axis=1) <= config.range_m
    return is_in_range & (labels.points >= MatchingRules.min_points)


def _examples(tracks: list[Track], labels: list[Boxes], config: ModelConfig) -> list[TrackExample]:
    """Give each box of each track the label of its kind that it overlaps most."""
    if not tracks:
        return []
    rows = np.concatenate([track.boxes for track in tracks])
    kinds = with_vehicles_joined(config.classes)
    first_members = np.array([members[0] for members in config.classes.values()])
    kind_of_row = group_numbers(kinds, first_members)[rows["group"]]
    truth = np.full((len(rows), 7), np.nan)
    is_counted = np.linalg.norm(rows["box"][:, :2], axis=1) <= config.range_m
    for frame, own_labels in enumerate(labels):
        in_frame = np.flatnonzero(rows["frame"] == frame)
        box, label, iou = overlapping(rows["box"][in_frame], upright(own_labels))
        row = in_frame[box]
        is_alike = kind_of_row[row] == group_numbers(kinds, own_labels.class_name)[label]
        # Where a row is assigned twice, the last and best label stays.
        pairs = np.flatnonzero(is_alike & (iou > _LEAST_IOU))
        pairs = pairs[np.argsort(iou[pairs])]
        truth[row[pairs]] = upright(own_labels)[label[pairs]]
        is_counted[row[pairs]] = _counts(own_labels, config)[label[pairs]]

    boxes = rows["box"]
    truth[:, :2] = rotate_xy(truth[:, :2] - boxes[:, :2], -boxes[:, YAW])
    truth[:, 2] -= boxes[:, 2] - boxes[:, HEIGHT] / 2
    truth[:, YAW] -= boxes[:, YAW]
    ends = np.cumsum([len(track.boxes) for track in tracks])[:-1]
    return [
        TrackExample(track_inputs(track, len(config.classes)), track.group, own_truth, own_counted)
        for track, own_truth, own_counted in zip(
            tracks, np.split(truth, ends), np.split(is_counted, ends), strict=True
        )
        if own_counted.any()
    ]
