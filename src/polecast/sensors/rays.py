"""A sensor's rays, indexed by angle so that those near an actor are found at once."""

import functools
from typing import NamedTuple

import numpy as np

from polecast.scenarios.units import LidarModel


class Rays(NamedTuple):
    """Any set of rays from the sensor's origin. A tuple, so that compiled code can take it."""

    directions: np.ndarray  # (R, 3) float32 unit vectors in the sensor's frame
    ring: np.ndarray  # (R,) uint16
    time_s: np.ndarray  # (R,) float32 after the frame's stamp
    # A grid of elevation rows and azimuth columns. Cell c holds order[starts[c]:starts[c + 1]].
    order: np.ndarray
    starts: np.ndarray
    rows: int
    columns: int
    lowest_rad: float
    row_rad: float


def index_rays(directions: np.ndarray, ring: np.ndarray, time_s: np.ndarray) -> Rays:
    directions = np.ascontiguousarray(directions, dtype=np.float32)
    x, y, z = directions.T.astype(np.float64)
    elevation = np.arctan2(z, np.hypot(x, y))
    rows = int(np.clip(np.sqrt(len(directions)) / 8, 1, 512))
    columns = 8 * rows
    lowest, row_rad = float(elevation.min()), float(np.ptp(elevation) + 1e-6) / rows
    column = np.floor((np.arctan2(y, x) + np.pi) / (2 * np.pi) * columns).astype(np.int64) % columns
    cell = ((elevation - lowest) / row_rad).astype(np.int64) * columns + column
    starts = np.concatenate([[0], np.cumsum(np.bincount(cell, minlength=rows * columns))])
    return Rays(
        directions,
        ring.astype(np.uint16),
        time_s.astype(np.float32),
        np.argsort(cell, kind="stable").astype(np.int32),
        starts.astype(np.int32),
        rows,
        columns,
        lowest,
        row_rad,
    )


def bare_rays(directions: np.ndarray) -> Rays:
    """With no rings, and all at one time."""
    none = np.zeros(len(directions), np.uint16)
    return index_rays(directions, none, none)


@functools.lru_cache(maxsize=4)
def lidar_rays(model: LidarModel, rate_hz: float) -> Rays:
    """Beam by beam from the lowest, and within a beam by rising azimuth."""
    azimuth_deg = np.arange(model.columns) * model.azimuth_step_deg
    # The head turns clockwise from above, as real ones do; a raster goes from left to right.
    turned = -azimuth_deg % 360 / 360
    if model.horizontal_fov_deg < 360:
        turned = (azimuth_deg[-1] - azimuth_deg) / model.horizontal_fov_deg
        azimuth_deg -= azimuth_deg[-1] / 2
    azimuth = np.radians(azimuth_deg + np.array(model.azimuth_offsets_deg)[:, None])
    elevation = np.radians(model.elevations_deg)[:, None] + np.zeros_like(azimuth)
    level = np.cos(elevation)
    directions = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)
    beams = len(model.elevations_deg)
    ring = np.repeat(np.arange(beams), model.columns)
    return index_rays(directions.reshape(-1, 3), ring, np.tile(turned / rate_hz, beams))
