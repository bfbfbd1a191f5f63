"""Random flaws of a cloud, wider than the simulator's own, as real roadside LiDARs show them.

Glossy roofs and bonnets mirror the beam away, some vehicles show only their bumpers and wheels or
only one end and their seats, and a far wall comes back in patches that look like a vehicle's side.
Moving leaves, stray returns from dust and edges, and a swaying pole all look new, and are no road
user.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import upright
from polecast.core.geometry.pose import make_pose
from polecast.perception.columns import HEIGHT, LENGTH, WIDTH, YAW
from polecast.perception.groups import VEHICLE_CLASSES

_SIDE_M = 0.35  # returns further than this inside a box's outline are from its top
_PATCH_M = (3.0, 9.0)
_PATCHES_FROM_M = 35.0  # a nearer wall is bright enough to come back whole
_LOSS_ROWS = 1024  # road users take their losses from a table, by their ids
_ONE_END_SHARE = 0.13  # of the vehicles
_SEATS_SHARE = 0.6  # of those, the ones whose seats show through the glass
_SEAT_ROWS_M = 0.95
_PEOPLE_WIDER = (0.85, 1.3)  # coats, bags and wide beams make real people's returns spread further
_LEAVES_M = 0.3  # moving leaves shift a return along its ray by up to this
_STRAY_RUN = 12  # at most this many returns in a row stray together
_GROUND_M = 0.25
_CEILING_M = 6.0  # the side of a square
_CEILING_HEIGHT_M = (2.3, 3.8)
_CEILING_SCALE = 1.15  # so that a ceiling also covers those who hide the ground behind them
_COVERED_SHARE = 0.3
# The columns of a road user's losses. The first three are the shares of its returns that are kept.
_ANYWHERE, _ON_TOP, _UP_HIGH, _HIGH_FROM, _SHOWN_LENGTH, _ON_SEATS, _SPREAD = range(7)


class SensorFlaws(NamedTuple):
    """The flaws of one sensor, which stay the same from frame to frame."""

    jitter_m: float
    blur_per_m: float  # further noise along the rays, as a share of the range
    sway_rad: float
    half_view_rad: float  # of the azimuths that are kept
    patchy_share: float  # of the far patches of the background, those that are lost
    flickering_share: float  # of all its patches, those that are lost in one frame
    leafy_share: float  # of all its patches, those that move in the wind
    stray_runs: float  # a frame has this many on average
    patch_m: float
    patch_seed: int
    losses: np.ndarray  # (_LOSS_ROWS, 7)

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "SensorFlaws":
        def sometimes(chance: float, low: float, high: float, otherwise: float = 0.0) -> float:
            return rng.uniform(low, high) if rng.random() < chance else otherwise

        return cls(
            jitter_m=sometimes(0.6, 0, 0.04),
            blur_per_m=sometimes(0.3, 0, 0.002),
            sway_rad=np.radians(sometimes(0.6, 0, 0.12)),
            half_view_rad=np.radians(sometimes(0.1, 35, 100, otherwise=180)),
            patchy_share=sometimes(0.4, 0.1, 0.6),
            flickering_share=sometimes(0.5, 0, 0.08),
            leafy_share=sometimes(0.5, 0, 0.2),
            stray_runs=sometimes(0.7, 0, 60),
            patch_m=rng.uniform(*_PATCH_M),
            patch_seed=int(rng.integers(2**20)),
            losses=_draw_losses(rng),
        )

    def sway(self, origin_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw one frame's (4, 4) error of pose, which is a small turn about the sensor."""
        turn = make_pose(origin_m, rng.normal(0, self.sway_rad, 3))
        return turn @ make_pose(-origin_m)


def _draw_losses(rng: np.random.Generator) -> np.ndarray:
    has_loss = rng.random((_LOSS_ROWS, 3)) < rng.uniform(0.05, 0.45)
    kept = np.where(has_loss, rng.uniform((0.2, 0, 0), (1, 0.3, 0.4), (_LOSS_ROWS, 3)), 1)
    high_from = rng.uniform(0.35, 0.85, _LOSS_ROWS)
    shows_one_end = rng.random(_LOSS_ROWS) < _ONE_END_SHARE
    shown_length = np.where(shows_one_end, rng.uniform(0.07, 0.55, _LOSS_ROWS), np.inf)
    on_seats = np.where(rng.random(_LOSS_ROWS) < _SEATS_SHARE, rng.uniform(0.2, 1, _LOSS_ROWS), 0)
    spread = rng.uniform(*_PEOPLE_WIDER, _LOSS_ROWS)
    return np.column_stack([kept, high_from, shown_length, on_seats, spread])


def flawed(
    points: np.ndarray,
    owner: np.ndarray,
    labels: Boxes,
    origin_m: np.ndarray,
    flaws: SensorFlaws,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a level frame with their flaws, and their owners.

    `owner` is each point's index into `labels`, or -1.
    """
    losses = flaws.losses[labels.id % _LOSS_ROWS]
    is_vehicle = np.isin(labels.class_name, VEHICLE_CLASSES)
    losses[~is_vehicle, _ON_TOP] = losses[~is_vehicle, _UP_HIGH] = 1
    losses[~is_vehicle, _SHOWN_LENGTH] = np.inf
    losses[labels.class_name != "pedestrian", _SPREAD] = 1
    dice = rng.random(len(points), np.float32)
    frame_seed = int(rng.integers(2**20))
    is_kept, shifts_m = _fates(points, owner, upright(labels), losses, dice, flaws, frame_seed)
    points = points.compress(is_kept, axis=0)
    owner = owner[is_kept]

    # Returns move along their rays, to this share of their range.
    ranges_m = np.sqrt(points[:, 0] ** 2 + points[:, 1] ** 2)
    shares = 1 + shifts_m[is_kept] / ranges_m.clip(1)
    if flaws.blur_per_m:
        shares += np.float32(flaws.blur_per_m) * rng.standard_normal(len(shares), np.float32)
    for _ in range(rng.poisson(flaws.stray_runs) if len(points) else 0):
        first = rng.integers(len(points))
        run = slice(first, first + rng.integers(1, _STRAY_RUN + 1))
        shares[run] = rng.uniform(0.5, 0.98) + rng.normal(0, 0.004, len(shares[run]))
        owner[run] = -1
    for axis, start_m in enumerate(origin_m.astype(np.float32)):
        points[:, axis] = start_m + (points[:, axis] - start_m) * shares

    if flaws.jitter_m:
        noise = rng.random(points.shape, np.float32) - np.float32(0.5)
        points += noise * np.float32(flaws.jitter_m * 12**0.5) * np.array([1, 1, 1, 0], np.float32)
    return points, owner


def with_ceilings(points: np.ndarray, seed: int) -> np.ndarray:
    """Add ceilings and low branches over some squares of ground, as a low sensor sees them.

    They are the ground's own returns, lifted, so they have the sensor's scan lines. Unlike those of
    the site's scenery, they lie over road users of every kind, and hide nothing.
    """
    ground = points.compress(points[:, 2] < _GROUND_M, axis=0)
    ground[:, :2] *= _CEILING_SCALE
    row, column = np.floor(ground[:, :2] / _CEILING_M).astype(int).T
    # Each square has the same dice in every frame.
    dice = np.random.default_rng(seed).random((32, 32, 3))[row % 32, column % 32]
    is_covered, height, leafiness = (dice[:, 0] < _COVERED_SHARE), dice[:, 1], dice[:, 2]
    lowest_m, highest_m = _CEILING_HEIGHT_M
    is_leafy = leafiness < 0.4
    roughness_m = np.where(is_leafy, np.abs(np.sin(37 * ground[:, 0] + 53 * ground[:, 1])), 0)
    ground[:, 2] += lowest_m + height * (highest_m - lowest_m) + roughness_m
    return np.vstack([points, ground[is_covered]])


@njit(cache=True)
def _fates(
    points: np.ndarray,
    owner: np.ndarray,
    boxes: np.ndarray,
    losses: np.ndarray,
    dice: np.ndarray,
    flaws: SensorFlaws,
    frame_seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each return is kept, and how far the wind shifts it. Some move in place."""
    is_kept = np.zeros(len(points), np.bool_)
    shifts_m = np.zeros(len(points), np.float32)
    least_cosine = np.cos(flaws.half_view_rad)
    for i in range(len(points)):
        x_m, y_m, z_m = points[i, 0], points[i, 1], points[i, 2]
        range_m = np.sqrt(x_m * x_m + y_m * y_m)
        if x_m < least_cosine * range_m:
            continue
        if owner[i] >= 0:
            is_kept[i] = _stays_on_road_user(points[i], boxes[owner[i]], losses[owner[i]], dice[i])
            continue
        is_gone = _patch_dice(x_m, y_m, z_m, flaws.patch_m, frame_seed) < flaws.flickering_share
        patch_dice = _patch_dice(x_m, y_m, z_m, flaws.patch_m, flaws.patch_seed)
        is_gone |= range_m > _PATCHES_FROM_M and patch_dice < flaws.patchy_share
        is_kept[i] = not is_gone or dice[i] < 0.05
        if z_m > 0.5 and patch_dice > 1 - flaws.leafy_share:
            shifts_m[i] = (2 * dice[i] - 1) * _LEAVES_M
    return is_kept, shifts_m


@njit(cache=True)
def _stays_on_road_user(
    point: np.ndarray, box: np.ndarray, losses: np.ndarray, dice: float
) -> bool:
    """Return whether a road user's return is kept, and move it if it passes through the glass."""
    cosine, sine = np.cos(box[YAW]), np.sin(box[YAW])
    dx_m, dy_m = point[0] - box[0], point[1] - box[1]
    point[0] = box[0] + dx_m * losses[_SPREAD]
    point[1] = box[1] + dy_m * losses[_SPREAD]
    along_m = cosine * dx_m + sine * dy_m
    across_m = cosine * dy_m - sine * dx_m
    inside_m = min(box[LENGTH] / 2 - abs(along_m), box[WIDTH] / 2 - abs(across_m))
    is_on_top = inside_m > _SIDE_M

    faces_sensor = cosine * box[0] + sine * box[1] < 0
    from_near_end_m = box[LENGTH] / 2 - (along_m if faces_sensor else -along_m)
    if from_near_end_m > losses[_SHOWN_LENGTH] * box[LENGTH]:
        is_over_seat = is_on_top and from_near_end_m % _SEAT_ROWS_M < 0.4 * _SEAT_ROWS_M
        point[2] = box[2] + box[HEIGHT] * (0.35 * (97 * dice % 1) - 0.05)
        return is_over_seat and dice < losses[_ON_SEATS]

    is_high = (point[2] - box[2]) / box[HEIGHT] + 0.5 > losses[_HIGH_FROM]
    on_top = losses[_ON_TOP] if is_on_top else 1.0
    up_high = losses[_UP_HIGH] if is_high else 1.0
    return dice <= losses[_ANYWHERE] * min(on_top, up_high)


@njit(cache=True, inline="always")
def _patch_dice(x_m: float, y_m: float, z_m: float, patch_m: float, seed: int) -> float:
    """Return a number from 0 to 1 that is a hash of the seed and the point's patch."""
    u, v, w = np.floor(x_m / patch_m), np.floor(y_m / patch_m), np.floor(1.7 * z_m / patch_m)
    patch = int(u) * 73856093 ^ int(v) * 19349663 ^ int(w) * 83492791 ^ seed
    return patch * 2654435761 % 1021 / 1021
