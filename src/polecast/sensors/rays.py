"""Builds a sensor's rays, and indexes them by angle to find those near an actor quickly."""

import functools
from typing import NamedTuple

import numpy as np

from polecast.scenarios.units import LidarModel


class Rays(NamedTuple):
    """Rays from the sensor's origin. This is a tuple so that compiled code can take it."""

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
    """Sort (R, 3) unit directions in the sensor's frame into a grid of elevation and azimuth."""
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
    """Index rays that have no ring numbers and that all fire at the same time."""
    none = np.zeros(len(directions), np.uint16)
    return index_rays(directions, none, none)


@functools.lru_cache(maxsize=4)
def lidar_rays(model: LidarModel, rate_hz: float) -> Rays:
    """Return a model's rays, from the lowest beam up, and by rising azimuth within a beam."""
    azimuth_deg = np.arange(model.columns) * model.azimuth_step_deg
    # The head turns clockwise from above, as real ones do; a raster goes from left to right.
    sweep_fraction = -azimuth_deg % 360 / 360
    if model.horizontal_fov_deg < 360:
        sweep_fraction = (azimuth_deg[-1] - azimuth_deg) / model.horizontal_fov_deg
        azimuth_deg -= azimuth_deg[-1] / 2
    azimuth = np.radians(azimuth_deg + np.array(model.azimuth_offsets_deg)[:, None])
    elevation = np.radians(model.elevations_deg)[:, None] + np.zeros_like(azimuth)
    level = np.cos(elevation)
    directions = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)
    beams = len(model.elevations_deg)
    ring = np.repeat(np.arange(beams), model.columns)
    return index_rays(directions.reshape(-1, 3), ring, np.tile(sweep_fraction / rate_hz, beams))
