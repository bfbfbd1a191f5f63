"""Domain randomisation (Tobin et al., 2017): one simulated site, as varied training frames.

A view is one LiDAR of the site, or several whose clouds are merged. Each view gets its own flaws
and its own estimate of the ground. For a model that knows the points' history, frames come in
short clips. A frame's background is then its own clip, in which only what moves is new, or a mix of
that with the other clips, which stands for a long recording in which some road users wait.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert, make_pose, transform_points
from polecast.datasets.height_map import CELL_M, REACH_M, HeightMap, fit_height_map
from polecast.datasets.levelled import level_points
from polecast.learning.sensor_flaws import SensorFlaws, flawed, with_ceilings
from polecast.learning.simulated_frames import SimulatedFrame, SimulatedSite, without_site_warnings
from polecast.perception.config import ModelConfig
from polecast.perception.history import Snapshot
from polecast.perception.slices import thinned
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream

FRAMES_A_SITE = 72
_CLIP_FRAMES_A_SITE = 120  # more, since the frames of a clip are alike
_CLIP_LENGTH = 4
_CLIP_STEP_S = (0.1, 0.7)
_MERGED_SHARE = 0.8  # of the sites with several LiDARs, those that also give a merged cloud
_WRONG_ORIGIN_SHARE = 0.1  # as in an import whose points were moved to another frame
_WRONG_GROUND_SHARE = 0.4
_CEILINGS_SHARE = 0.5  # of the views from below `_LOW_SENSOR_M`
_LOW_SENSOR_M = 4.0
_BANKS_SHARE = 0.35
_BANKS_FROM_M = 4.5  # from the middle of any road user
_BANK_HEIGHT_M = (1.0, 3.0)
_SEEN_GROUND_M = 35.0
_UNSEEN_SLOPE = 0.006
_SHORT_BACKGROUND_SHARE = 0.3
_UNRELATED_EARLIER_SHARE = 0.15  # as when frames are further apart than their stamps say
_BACKGROUND_FRAMES = (5, 16)
_SPAN_S = (0.7, 300.0)  # the shortest are those of frames whose stamps are a guess
_WAIT_S = (5.0, 300.0)


@dataclass(frozen=True, eq=False)
class FlatFrame:
    """A frame as a detector sees it, with z counted from the estimated ground."""

    points: np.ndarray  # (P, 4), or with their history for a sparse network
    labels: Boxes


class View:
    """Some LiDARs of a site, seen as one real sensor with its flaws."""

    def __init__(self, lidars: list[int], rng: np.random.Generator) -> None:
        self._lidars = lidars
        self._rng = rng
        self._flaws = SensorFlaws.draw(rng)
        # A merged cloud's origin is anywhere, and its sensors are never calibrated exactly.
        is_merged = len(lidars) > 1
        self._shift = make_pose((*rng.uniform(-20, 20, 2), 0)) if is_merged else np.eye(4)
        self._errors = [np.eye(4)] + [make_pose(rng.normal(0, 0.03, 3)) for _ in lidars[1:]]
        self._claims_true_origin = not is_merged and rng.random() > _WRONG_ORIGIN_SHARE
        self._has_ceilings = rng.random() < _CEILINGS_SHARE
        self._false_origin_m = np.array([0, 0, rng.uniform(0, 8)])

    def origin_m(self, frames: list[SimulatedFrame]) -> np.ndarray:
        """Return where the rays are believed to start, in the level frame."""
        if not self._claims_true_origin:
            return self._false_origin_m
        return frames[self._lidars[0]].level_from_sensor[:3, 3]

    def cloud(self, frames: list[SimulatedFrame]) -> tuple[np.ndarray, Boxes]:
        """Return one instant's (P, 4) points and its labels, in the first LiDAR's level frame."""
        parts = [frames[k] for k in self._lidars]
        level_from_first = self._shift @ parts[0].level_from_sensor
        origin_m = transform_points(level_from_first, np.zeros(3))
        sway = self._flaws.sway(origin_m, self._rng)
        level_from_world = sway @ level_from_first @ invert(parts[0].frame.world_from_sensor)

        clouds, label_sets = [], []
        for part, error in zip(parts, self._errors, strict=True):
            assert part.frame.labels is not None
            level_from_sensor = error @ level_from_world @ part.frame.world_from_sensor
            clouds.append(level_points(part.frame.points, level_from_sensor))
            label_sets.append(part.frame.labels.transformed(level_from_sensor))
        labels = Boxes.concatenate(label_sets)
        labels = labels[np.unique(labels.id, return_index=True)[1]]
        instance = np.concatenate([part.frame.points["instance"] for part in parts])
        owner = np.full(len(instance), -1)
        owner[instance > 0] = np.searchsorted(labels.id, instance[instance > 0])

        points, owner = flawed(np.vstack(clouds), owner, labels, origin_m, self._flaws, self._rng)
        if self._has_ceilings and origin_m[2] < _LOW_SENSOR_M:
            points = with_ceilings(points, self._flaws.patch_seed)
        counts = np.bincount(owner[owner >= 0], minlength=len(labels))
        return points, replace(labels, points=counts.astype(float))

    def ground(self, clouds: Sequence[np.ndarray], labels: Sequence[Boxes]) -> HeightMap:
        """Fit the ground to one or a few clouds, and sometimes get it wrong.

        `labels` are those of all the view's frames.
        """
        rng = self._rng
        heights_m = fit_height_map(np.vstack(clouds[: rng.choice([1, 4])])[:, :3]).heights_m
        if rng.random() < _WRONG_GROUND_SHARE:
            heights_m = heights_m + _ramps_m(heights_m.shape, rng)
        if rng.random() < _BANKS_SHARE:
            heights_m = heights_m - _banks_m(heights_m.shape, Boxes.concatenate(labels), rng)
        return HeightMap(heights_m.astype(np.float32))


def _waves(shape: tuple[int, ...], cells: float, rng: np.random.Generator) -> np.ndarray:
    """Return smooth noise with a standard deviation of 1."""
    waves = ndimage.gaussian_filter(rng.normal(size=shape), cells)
    return waves / waves.std()


def _ramps_m(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw errors of a height map, such as real ramps and far slopes cause."""
    # The cube leaves most of the ground right, and a few places up to 0.8 m off.
    errors_m = (rng.uniform(0, 0.05) * _waves(shape, rng.uniform(2, 5), rng) ** 3).clip(-0.8, 0.8)
    # Far away a low sensor sees no ground, and the road there climbs or falls unnoticed.
    steps_m = np.linspace(-REACH_M, REACH_M, shape[0])
    x_m, y_m = np.meshgrid(steps_m, steps_m)
    slope = rng.normal(0, _UNSEEN_SLOPE, 2)
    unseen_share = (1 - _SEEN_GROUND_M / np.hypot(x_m, y_m).clip(1)).clip(0)
    return errors_m + (slope[0] * x_m + slope[1] * y_m) * unseen_share


def _banks_m(shape: tuple[int, ...], labels: Boxes, rng: np.random.Generator) -> np.ndarray:
    """Draw steep banks that a height map misses, away from all road users.

    From afar, the scan lines on a bank look like a row of parked cars.
    """
    is_free = np.ones(shape, bool)
    row, column = ((labels.centre_m[:, :2] + REACH_M) / CELL_M).astype(int).clip(0, shape[0] - 1).T
    is_free[row, column] = False
    from_road_users_m = CELL_M * ndimage.distance_transform_edt(is_free)
    allowed_share = (from_road_users_m / _BANKS_FROM_M - 1).clip(0, 1)
    crests = (_waves(shape, rng.uniform(2, 4), rng) - 0.7).clip(0, 1)
    return rng.uniform(*_BANK_HEIGHT_M) * crests * allowed_share


def draw_views(lidar_count: int, rng: np.random.Generator) -> list[View]:
    """Draw a view for each LiDAR, and perhaps one of several merged."""
    choices = [[k] for k in range(lidar_count)]
    if lidar_count > 1 and rng.random() < _MERGED_SHARE:
        merged_count = rng.integers(2, min(lidar_count, 4) + 1)
        choices.append(rng.permutation(lidar_count)[:merged_count].tolist())
    return [View(lidars, rng) for lidars in choices]


def flattened_labels(labels: Boxes, ground: HeightMap) -> Boxes:
    return replace(labels, centre_m=ground.flattened(labels.centre_m))


def site_frames(scenario: Scenario, seed: int, config: ModelConfig) -> list[FlatFrame]:
    """Return the training frames of one seed."""
    rng = stream(seed, "randomisation")
    preset = config.preset
    reach_m = config.range_m + 10
    length = _CLIP_LENGTH if preset.is_sparse else 1
    frame_count = _CLIP_FRAMES_A_SITE if preset.is_sparse else FRAMES_A_SITE
    clip_count = max(-(-frame_count // (length * len(scenario.lidars()))), 2)
    steps_s = _log_uniform(_CLIP_STEP_S, rng, clip_count)
    with without_site_warnings():
        site = SimulatedSite(scenario, seed, clip_count, (length - 1) * _CLIP_STEP_S[1])
        instants = [one for k in range(clip_count) for one in site.clip(k, length, steps_s[k])]

    frames = []
    for view in draw_views(len(instants[0]), rng):
        clouds, labels = zip(*map(view.cloud, instants), strict=True)
        ground = view.ground(clouds[::length], labels)
        if preset.is_sparse:
            origin_m = view.origin_m(instants[0])
            snapshots = [Snapshot.of(cloud, ground, origin_m, reach_m) for cloud in clouds]
            points = [_with_history(snapshots, k, steps_s, rng) for k in range(len(snapshots))]
        elif preset.is_two_stage:
            points = [thinned(ground.flattened(cloud), reach_m) for cloud in clouds]
        else:
            points = [ground.flattened(cloud) for cloud in clouds]
        for own_points, own_labels in zip(points, labels, strict=True):
            frames.append(FlatFrame(own_points, flattened_labels(own_labels, ground)))
    return frames


def _with_history(
    snapshots: list[Snapshot], index: int, steps_s: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return one frame's points, with a background and an earlier frame that are drawn for it."""
    clip, place_in_clip = divmod(index, _CLIP_LENGTH)
    clip_of = np.arange(len(snapshots)) // _CLIP_LENGTH
    own_clip = np.setdiff1d(np.flatnonzero(clip_of == clip), index)
    other_clips = np.flatnonzero(clip_of != clip)

    if rng.random() < _SHORT_BACKGROUND_SHARE:
        background = own_clip
        span_s = (_CLIP_LENGTH - 1) * steps_s[clip]
    else:
        span_s = _log_uniform(_SPAN_S, rng)
        # Those who stand in this clip stay for a part of the span, or for all of it.
        stay_share = min(_log_uniform(_WAIT_S, rng) / span_s, 1) * rng.uniform(0.3, 1.3)
        count = rng.integers(*_BACKGROUND_FRAMES)
        is_own = rng.random(count) < stay_share
        background = np.where(is_own, rng.choice(own_clip, count), rng.choice(other_clips, count))

    if rng.random() < _UNRELATED_EARLIER_SHARE:
        earlier = snapshots[rng.choice(other_clips)]
    elif place_in_clip:
        earlier = snapshots[index - rng.integers(1, place_in_clip + 1)]
    else:
        earlier = None
    return snapshots[index].with_history([snapshots[k] for k in background], span_s, earlier)


def _log_uniform(
    limits: tuple[float, float], rng: np.random.Generator, count: int | None = None
) -> Any:
    return np.exp(rng.uniform(np.log(limits[0]), np.log(limits[1]), count))
