"""Builds a sensor's rays, and indexes them by angle to find those near an actor quickly."""

import functools
from typing import NamedTuple

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.raycasting.lanes import LANES
from polecast.scenarios.sensors import MAX_RAYS, LidarModel

_STEPS_IN_A_CELL = 8


class Rays(NamedTuple):
    """A sensor's rays. This is a tuple so that compiled code can take it."""

    directions: np.ndarray  # (R, 3) float32 unit vectors in the sensor's frame
    ring: np.ndarray  # (R,) uint16
    time_s: np.ndarray  # (R,) float32 after the frame's stamp
    # A grid of elevation rows and azimuth columns. Cell c holds order[starts[c]:starts[c + 1]].
    order: np.ndarray
    starts: np.ndarray
    sorted_directions: np.ndarray  # (3, R + 16) float32 in that order, with room to read on
    rows: int
    columns: int
    lowest_rad: float
    row_rad: float
    origins_m: np.ndarray  # (R, 3) float32, or (0, 3) if all rays leave the sensor's origin
    origin_radius_m: float  # the furthest of them
    radius_rad: float  # half of a beam's divergence


def index_rays(directions: np.ndarray, ring: np.ndarray, time_s: np.ndarray) -> Rays:
    """Sort (R, 3) unit directions in the sensor's frame into a grid of elevation and azimuth."""
    directions = np.ascontiguousarray(directions, dtype=np.float32)
    x, y, z = directions.T.astype(np.float64)
    elevation = np.arctan2(z, np.hypot(x, y))
    rows = int(np.clip(np.sqrt(len(directions)) / 8, 1, 512))
    columns = 8 * rows
    lowest, row_rad = float(elevation.min()), float(np.ptp(elevation) + 1e-6) / rows
    # Rays are sorted by azimuth within a cell too, so that any 16 in a row lie close together.
    steps = _STEPS_IN_A_CELL * columns
    step = np.floor((np.arctan2(y, x) + np.pi) / (2 * np.pi) * steps).astype(np.int64) % steps
    key = ((elevation - lowest) / row_rad).astype(np.int64) * steps + step
    cell, order = key // _STEPS_IN_A_CELL, np.argsort(key, kind="stable").astype(np.int32)
    sorted_directions = np.zeros((3, len(order) + LANES), np.float32)
    sorted_directions[:, : len(order)] = directions.take(order, axis=0).T
    starts = np.concatenate([[0], np.cumsum(np.bincount(cell, minlength=rows * columns))])
    return Rays(
        directions,
        ring.astype(np.uint16),
        time_s.astype(np.float32),
        order,
        starts.astype(np.int32),
        sorted_directions,
        rows,
        columns,
        lowest,
        row_rad,
        np.empty((0, 3), np.float32),
        0.0,
        0.0,
    )


def bare_rays(directions: np.ndarray) -> Rays:
    """Index rays that have no ring numbers and that all fire at the same time."""
    none = np.zeros(len(directions), np.uint16)
    return index_rays(directions, none, none)


def select_rays(rays: Rays, rows: np.ndarray) -> Rays:
    """Return some of the rays, for building points. Their grid of angles no longer holds."""
    return rays._replace(
        directions=rays.directions.take(rows, axis=0),
        ring=rays.ring.take(rows),
        time_s=rays.time_s.take(rows),
        origins_m=rays.origins_m.take(rows, axis=0) if len(rays.origins_m) else rays.origins_m,
    )


@functools.lru_cache(maxsize=4)
def lidar_rays(model: LidarModel, rate_hz: float) -> Rays:
    """Return a model's rays, from the lowest beam up, and by rising azimuth within a beam."""
    if model.pattern:
        return pattern_rays(model, rate_hz, 0)
    azimuth_deg = np.arange(model.columns) * model.azimuth_step_deg
    # The head turns clockwise from above, as real ones do; a raster goes from left to right.
    sweep_fraction = -azimuth_deg % 360 / 360
    swept_deg = model.horizontal_fov_deg if model.window_centre_deg is None else 360
    if model.horizontal_fov_deg < 360:
        sweep_fraction = (azimuth_deg[-1] - azimuth_deg) / swept_deg
        azimuth_deg -= azimuth_deg[-1] / 2 - (model.window_centre_deg or 0)
    beams = len(model.elevations_deg)
    delay_s = np.array(model.firing_times_s or np.zeros(beams))[:, None]
    head_deg = azimuth_deg - delay_s * rate_hz * swept_deg  # it turns on until the beam fires
    azimuth = np.radians(head_deg + np.array(model.azimuth_offsets_deg)[:, None])
    elevation = np.radians(model.elevations_deg)[:, None] + np.zeros_like(azimuth)
    ring = np.repeat(np.arange(beams), model.columns)
    time_s = sweep_fraction / rate_hz + (delay_s - min(delay_s.min(), 0))
    rays = index_rays(_directions(azimuth, elevation), ring, time_s.ravel())
    if model.origins_m:
        ahead_m, left_m, up_m = np.array(model.origins_m).T[:, :, None]
        level_m = (ahead_m + 1j * left_m) * np.exp(1j * np.radians(head_deg))
        origins_m = np.stack([level_m.real, level_m.imag, up_m + 0 * head_deg], -1)
        rays = rays._replace(
            origins_m=origins_m.reshape(-1, 3).astype(np.float32),
            origin_radius_m=float(np.linalg.norm(model.origins_m, axis=1).max()),
        )
    return rays._replace(radius_rad=model.divergence_mrad / 2000)


def pattern_rays(model: LidarModel, rate_hz: float, index: int) -> Rays:
    """Return the rays of frame `index` of a model's scan pattern, in firing order."""
    assert model.pattern is not None
    count = max(round(model.rays_per_s / rate_hz), 1)
    if count > MAX_RAYS:
        raise PolecastError(
            f"{count:,} rays a frame are over the limit of {MAX_RAYS:,}. "
            "Lower rays_per_s or raise rate_hz."
        )
    azimuth_deg, elevation_deg = model.pattern.angles_deg(index * count, count, model.rays_per_s)
    # A table that is shorter than a frame is spread over it.
    time_s = np.arange(len(azimuth_deg)) / len(azimuth_deg) / rate_hz
    kept = np.abs(azimuth_deg) <= model.horizontal_fov_deg / 2
    if not kept.any():
        raise PolecastError(
            f"frame {index} of the scan pattern has no ray in view. Widen horizontal_fov_deg."
        )
    directions = _directions(np.radians(azimuth_deg[kept]), np.radians(elevation_deg[kept]))
    rays = index_rays(directions, np.zeros(len(directions)), time_s[kept])
    return rays._replace(radius_rad=model.divergence_mrad / 2000)


def _directions(azimuth_rad: np.ndarray, elevation_rad: np.ndarray) -> np.ndarray:
    level = np.cos(elevation_rad)
    axes = [level * np.cos(azimuth_rad), level * np.sin(azimuth_rad), np.sin(elevation_rad)]
    return np.stack(axes, -1).reshape(-1, 3)
