"""Moves scripted, parked and replayed actors by interpolating between key poses."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from polecast.scenarios.actors import BASE_Z, YAW, Actors, Body, BodyTable
from polecast.scenarios.schema import MAX_DURATION_S, Actor
from polecast.scenarios.shapes.catalogue import SHAPE_FOR_CLASS, SHAPES
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.ground import Ground

_PARKED_SHAPES = ("hatchback", "hatchback", "saloon", "saloon", "suv", "suv", "jeep")
# Where the wheels touch, in shares of the length and the width.
_WHEELS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) * (0.3, 0.4)
_EPSILON_S = 1e-7
_SLOPE_S = 0.05  # the rate of climb is measured over this time, before and after


@dataclass(frozen=True, eq=False)
class Track:
    body: Body
    times_s: np.ndarray  # (K,) ascending
    poses: np.ndarray  # (K, 4) x, y, base z (NaN means on the ground), unwrapped yaw
    stays: bool = True  # whether it waits at its first and last pose, or exists only between


class KeyedTraffic:
    """A source of actors that interpolates linearly between the key poses of tracks."""

    def __init__(self, tracks: Sequence[Track], ground: Ground) -> None:
        self._bodies, self._ground = BodyTable([track.body for track in tracks]), ground
        self._stays = np.array([track.stays for track in tracks], dtype=bool)
        self._times_s = np.concatenate([[], *(track.times_s for track in tracks)])
        self._poses = np.concatenate([np.empty((0, 4)), *(track.poses for track in tracks)])
        self._ends = np.cumsum([0, *(len(track.times_s) for track in tracks)])
        # Parked cars are the same at all times.
        is_still = self._stays.all() and len(self._times_s) == len(tracks)
        self._still = self._moved_to(0.0) if is_still else None

    def at(self, time_s: float) -> Actors:
        return self._moved_to(float(time_s)) if self._still is None else self._still

    def _moved_to(self, time_s: float) -> Actors:
        present, poses, rates = _interpolated(
            self._times_s, self._poses, self._ends, self._stays, time_s
        )
        grounded, ground = np.isnan(poses[:, BASE_Z]).nonzero()[0], self._ground
        xy_m = poses.take(grounded, 0)[:, :2]
        level = ground.level_at(xy_m, yaw_rad=poses[grounded, YAW])
        if ground.is_flat:
            z_m = ground.terrain_z_m(xy_m, level)
        else:  # in one call, since each costs a mesh far more than its points do
            step_m = rates[grounded, :2] * _SLOPE_S
            places_m = np.vstack([xy_m - step_m, xy_m, xy_m + step_m])
            before_m, z_m, after_m = ground.terrain_z_m(places_m, np.tile(level, 3)).reshape(3, -1)
            rates[grounded, BASE_Z] = (after_m - before_m) / (2 * _SLOPE_S)
        poses[grounded, BASE_Z] = z_m + ground.paving_m(xy_m, level)
        return self._bodies.actors(present, poses, rates)


@njit(cache=True)
def _interpolated(
    times_s: np.ndarray, keys: np.ndarray, ends: np.ndarray, stays: np.ndarray, time_s: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tracks that are present, with their (N, 4) poses and rates.

    Track k has the key poses from `ends[k]` up to `ends[k + 1]`.
    """
    present, count = np.empty(len(stays), np.int64), 0
    poses, rates = np.empty((len(stays), 4)), np.empty((len(stays), 4))
    for track in range(len(stays)):
        a, last = ends[track], ends[track + 1] - 1
        end_s = times_s[last] + (0.0 if stays[track] else _EPSILON_S)
        is_moving = times_s[a] - _EPSILON_S <= time_s < end_s
        if not (is_moving or stays[track]):
            continue
        b = last
        while b - a > 1:
            middle = (a + b) // 2
            a, b = (middle, b) if times_s[middle] < time_s + _EPSILON_S else (a, middle)
        span_s = times_s[b] - times_s[a] if b > a else np.inf
        into_s = min(max(time_s - times_s[a], 0.0), span_s)
        for k in range(4):
            rate = np.divide(keys[b, k] - keys[a, k], span_s)
            poses[count, k] = keys[a, k] + rate * into_s
            rates[count, k] = rate if is_moving and not math.isnan(rate) else 0.0
        poses[count, YAW] = (poses[count, YAW] + np.pi) % (2 * np.pi) - np.pi
        present[count] = track
        count += 1
    return present[:count], poses[:count], rates[:count]


def grounded_places_m(tracks: Sequence[Track]) -> np.ndarray:
    """(N, 2) some of the places where these tracks stand on the ground."""
    poses = np.vstack([np.empty((0, 4)), *(t.poses[:: len(t.poses) // 8 + 1] for t in tracks)])
    return poses[np.isnan(poses[:, BASE_Z]), :2]


def make_body(
    id: int,
    shapes: ShapeLibrary,
    rng: np.random.Generator,
    shape: str | None = None,
    class_name: str | None = None,
    size_m: Sequence[float] | np.ndarray | None = None,
) -> Body:
    """Make a body from a shape, a class or both. A missing or NaN size is drawn at random."""
    shape = shape or SHAPE_FOR_CLASS[class_name or "other"]
    class_name = class_name or shapes[shape].class_name
    sized_as = shapes[SHAPE_FOR_CLASS[class_name] if shape == "box" else shape]
    drawn_m = sized_as.draw_size_m(rng, scripted=True)
    if not shapes.is_built_in(shape):  # a mesh placed by hand keeps the size that it was made in
        drawn_m = np.add(shapes[shape].smallest_m, shapes[shape].largest_m) / 2
    size = drawn_m if size_m is None else np.where(np.isnan(size_m), drawn_m, size_m)
    return Body(id, class_name, shape, size, shapes[shape].draw_colour(rng), varies=False)


def scripted_track(actor: Actor, body: Body) -> Track:
    """Return the key poses of a scripted actor, along its waypoints or in a straight line."""
    if actor.waypoints_m:
        return _along_waypoints(actor, body)
    yaw = np.radians(actor.yaw_deg or 0.0)
    start = np.array([*(*(actor.position_m or ()), np.nan)[:3], yaw])
    span_s = 4.0 * MAX_DURATION_S
    end = start + actor.speed_mps * span_s * np.array([np.cos(yaw), np.sin(yaw), 0, 0])
    return Track(body, actor.start_s + np.array([0, span_s]), np.array([start, end]))


def _along_waypoints(actor: Actor, body: Body) -> Track:
    """The centre follows the line. The heading eases through each corner over a body length."""
    points = np.array([(*point, np.nan)[:3] for point in actor.waypoints_m or ()])
    legs = np.diff(points[:, :2], axis=0)
    corners_m = np.concatenate([[0], np.cumsum(np.linalg.norm(legs, axis=1))])
    ease_m = np.minimum(body.size_m[0] / 2, np.diff(corners_m) / 2.001)
    settled_m = np.column_stack([corners_m[:-1] + ease_m, corners_m[1:] - ease_m]).ravel()
    headings = np.repeat(np.unwrap(np.arctan2(legs[:, 1], legs[:, 0])), 2)
    along_m = np.union1d(corners_m, settled_m)
    columns = [np.interp(along_m, corners_m, axis) for axis in points.T]
    poses = np.column_stack([*columns, np.interp(along_m, settled_m, headings)])
    return Track(body, actor.start_s + along_m / actor.speed_mps, poses)


def parked_tracks(
    parking: Sequence[tuple[float, float, float]], ids: Iterator[int], rng: np.random.Generator
) -> list[Track]:
    """Return a stationary car for each parking space, which is given as x, y and yaw."""
    tracks = []
    for x, y, yaw in parking:
        name = str(rng.choice(_PARKED_SHAPES))
        shape = SHAPES[name]
        body = Body(
            next(ids), shape.class_name, name, shape.draw_size_m(rng), shape.draw_colour(rng)
        )
        tracks.append(Track(body, np.zeros(1), np.array([[x, y, np.nan, yaw]])))
    return tracks


def lean_on_kerbs(actors: Actors, parked_ids: Sequence[int], ground: Ground) -> Actors:
    """Tilt and raise the parked cars that have wheels on a kerb."""
    if not parked_ids:
        return actors
    boxes, rows = actors.boxes, np.flatnonzero(np.isin(actors.boxes.id, parked_ids))
    centre_m, rpy_rad, size_m = boxes.centre_m.copy(), boxes.rpy_rad.copy(), boxes.size_m[rows, :2]
    offsets = np.vstack([_WHEELS, (0, 0)])[:, None] * size_m @ (1, 1j)
    points = centre_m[rows, :2] @ (1, 1j) + offsets * np.exp(1j * rpy_rad[rows, 2])
    kerb_m = ground.paving_m(points.reshape(-1, 1).view(float), np.zeros(points.size, int))
    wheels_m, middle_m = np.split(kerb_m.reshape(points.shape), [4])
    ahead, leftward = (wheels_m.T @ (_WHEELS / (_WHEELS**2).sum(axis=0)) / size_m).T
    rpy_rad[rows, :2] += np.arctan(np.column_stack([leftward, -ahead]))
    centre_m[rows, 2] += wheels_m.mean(axis=0) - middle_m[0]
    return replace(actors, boxes=replace(boxes, centre_m=centre_m, rpy_rad=rpy_rad))
