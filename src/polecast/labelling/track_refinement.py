"""Corrects and scores whole tracks with a network, from the points that each has gathered.

A track's detections see it from several sides. Their points are moved into the frame of the
smoothed box, and a PointNet gives one correction and one score for the whole track. This follows
offboard 3D detection (Qi et al., 2021). The module needs no torch.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polecast.core.geometry.pose import rotate_xy
from polecast.labelling.smoothing import travelled_m
from polecast.labelling.tracks import Track
from polecast.perception.columns import HEIGHT, LENGTH, SIZE, WIDTH, YAW
from polecast.perception.config import TRACKS_NAME
from polecast.perception.decoding import Proposals, sigmoid
from polecast.perception.inference import OnnxFile
from polecast.perception.refinement import QUALITY, box_inputs, corrected, point_inputs

TRACK_POINTS = 128
TRACK_STATISTICS = 14
LEAST_REFINED_SCORE = 0.2  # the network has learnt from no weaker track
# Training's tracks last a second or two. Beyond these limits, a track looks like the longest there.
_MANY_DETECTIONS = 12
_FAR_TRAVEL_M = 4.0
_FAST_MPS = 10.0


class TrackInputs(NamedTuple):
    """One track in the frame of its own box, whose bottom is at the origin."""

    points: np.ndarray  # (TRACK_POINTS, 7) x, y, z and the history
    box: np.ndarray  # (7,)
    about: np.ndarray  # the refiner's `box_inputs`, and then `TRACK_STATISTICS` more


class TrackRefiner:
    """Runs a model's `tracks.onnx`."""

    def __init__(self, folder: Path, classes: int) -> None:
        self._network = OnnxFile(folder / TRACKS_NAME, threads=1)
        self._classes = classes

    def refined(self, tracks: Sequence[Track]) -> list[Track]:
        """Return the tracks with their boxes corrected, and with the network's scores."""
        if not tracks:
            return []
        inputs = [track_inputs(track, self._classes) for track in tracks]
        points, boxes, about = map(np.stack, zip(*inputs, strict=True))
        (outputs,) = self._network.run({"points": point_inputs(points, boxes), "boxes": about})
        return [_corrected(track, row) for track, row in zip(tracks, outputs, strict=True)]


def _corrected(track: Track, outputs: np.ndarray) -> Track:
    boxes = track.boxes.copy()
    boxes["box"] = corrected(boxes["box"], np.tile(outputs, (len(boxes), 1)))
    return replace(track, boxes=boxes, score=float(sigmoid(outputs[QUALITY])))


def track_inputs(track: Track, classes: int) -> TrackInputs:
    detections = track.detections
    smooth = track.boxes["box"][np.searchsorted(track.boxes["frame"], detections["frame"])]
    size_m = smooth[0, SIZE]
    own_box = np.array([0, 0, size_m[2] / 2, *size_m, 0])

    # Its range and the side that shows are those of its surest detection.
    surest = detections["score"].argmax()
    from_sensor = own_box.copy()
    from_sensor[:2] = smooth[surest, :2] - detections["sensor_m"][surest]
    from_sensor[YAW] = smooth[surest, YAW]
    heat = np.bincount(detections["group"], detections["score"], classes) / len(detections)
    counts = detections["counts"].mean(axis=0, keepdims=True)
    about_box = box_inputs(Proposals(from_sensor[None], heat[None]), counts)[0]

    about = np.append(about_box, _statistics(track, smooth)).astype(np.float32)
    return TrackInputs(_gathered_points(detections, smooth), own_box, about)


def _gathered_points(detections: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Return an even sample of the detections' points, in the frames of their (N, 7) boxes."""
    with_points = np.flatnonzero(detections["counts"].any(axis=1))
    if not len(with_points):
        return np.zeros((TRACK_POINTS, detections["points"].shape[2]), np.float32)
    numbers = np.arange(TRACK_POINTS)
    rows = with_points[numbers * len(with_points) // TRACK_POINTS]
    points = detections["points"][rows, numbers % detections["points"].shape[1]].astype(np.float32)
    found, smooth = detections["box"][rows], smooth[rows]

    offsets_m = rotate_xy(points[:, :2], found[:, YAW]) + found[:, :2] - smooth[:, :2]
    points[:, :2] = rotate_xy(offsets_m, -smooth[:, YAW])
    points[:, 2] += (found[:, 2] - found[:, HEIGHT] / 2) - (smooth[:, 2] - smooth[:, HEIGHT] / 2)
    return points


def _statistics(track: Track, smooth: np.ndarray) -> list[float]:
    """Return how sure, how steady and how mobile a track is, each scaled to about 1.

    The first is the log odds of its own score, to which the network adds.
    """
    detections = track.detections
    scores = detections["score"]
    found = detections["box"]
    score = np.clip(track.score, 0.01, 0.99)
    speeds_mps = np.nan_to_num(np.hypot(*track.boxes["velocity_mps"].T))
    size_errors = np.abs(np.log(found[:, SIZE] / smooth[:, SIZE])).mean(axis=0)
    path_errors_m = np.linalg.norm(found[:, :2] - smooth[:, :2], axis=1)
    return [
        np.log(score / (1 - score)),
        2 * scores.mean() - 1,
        2 * scores.max() - 1,
        4 * scores.std(),
        2 * len(detections) / len(track.boxes) - 1,
        np.log(min(len(detections), _MANY_DETECTIONS)) - 1,
        float(len(detections) == 1),
        float(track.is_lone),
        np.log1p(min(travelled_m(detections), _FAR_TRAVEL_M)),
        np.log1p(min(speeds_mps.mean(), _FAST_MPS)) / 2,
        8 * size_errors[LENGTH - 3],
        8 * size_errors[WIDTH - 3],
        4 * np.abs(np.sin(found[:, YAW] - smooth[:, YAW])).mean(),
        4 * min(path_errors_m.mean(), 1),
    ]
