"""Estimates the sun's position from the shadows that real objects cast in photographs.

The picture is projected onto the ground. For each position of the sun, the labelled objects and
the other returns predict where shadows end, and the picture must get brighter across those edges.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import ndimage

from polecast.augmentation.ground_view import CELL_M, LEVEL_M, LEVELS, GroundView

# One bit of a 64-bit word stands for each. A higher sun's shadows hide in the contact shadows.
_ELEVATIONS_DEG = np.linspace(6, 69, 64)
_COARSE_DEG, _LONGEST_M = 5, 24.0
_ACROSS = 2  # cells between the two samples on either side of an edge
_FULL_STEP = 0.15  # in log brightness. A stronger edge counts for no more.
_SECTORS, _GREEN_STEP = 12, 0.25
_LEAST_SIGNIFICANCE, _LEAST_SAMPLES = 4.5, 30
_USUAL_SHADE = (0.36, 0.39, 0.45)


@dataclass(frozen=True)
class Sun:
    """The sun of some photographs, in the site's frame."""

    azimuth_deg: float
    elevation_deg: float
    shade: tuple[float, ...] = _USUAL_SHADE  # the share of red, green and blue light in a shadow

    @property
    def direction(self) -> np.ndarray:
        """The (3,) unit vector towards the sun."""
        up, around = np.radians([self.elevation_deg, self.azimuth_deg])
        return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


class _Edges(NamedTuple):
    """Pairs of visible cells, between which a shadow may end."""

    cells: np.ndarray  # (N, 2) flat indices
    step: np.ndarray  # (N,) from -1 to 1: how much brighter the second is
    facing: np.ndarray  # (N,) the sector towards which the ground gets brighter there


def estimate_sun(views: Sequence[GroundView]) -> tuple[Sun | None, float]:
    """Return the sun, or None if no shadows show it, and the best position's significance.

    The significance is the number of standard deviations by which that position scores above the
    other azimuths. What darkens all sides of an object alike therefore does not count.
    """
    edges = [_edges(view) for view in views]

    def scores(azimuths_deg: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(azimuths_deg), _SECTORS + 1, len(_ELEVATIONS_DEG)))
        for view, pairs in zip(views, edges, strict=True):
            for row, azimuth_deg in zip(
                sums, azimuths_deg if len(pairs.step) else (), strict=False
            ):
                _add_steps(_shadows(view, azimuth_deg), pairs, row)
        # A kerb can match one side of a shadow by chance, so the best side does not count.
        steps, counts = sums[:, :-1], sums[:, -1]
        best_side = (steps + np.roll(steps, 1, axis=1)).max(axis=1)
        return (steps.sum(axis=1) - best_side) / np.sqrt(counts + _LEAST_SAMPLES)

    azimuths_deg = np.arange(-180.0, 180, _COARSE_DEG)
    coarse = scores(azimuths_deg)
    usual = np.median(coarse, axis=0).clip(0)
    spread = max(1.48 * np.median(np.abs(coarse - np.median(coarse, axis=0))), 0.5)
    azimuths_deg = azimuths_deg[(coarse - usual).max(axis=1).argmax()] + np.arange(-4, 5)
    fine = ndimage.gaussian_filter(scores(azimuths_deg), 0.7, mode="nearest")
    row, column = np.unravel_index(fine.argmax(), fine.shape)
    significance = float((fine[row, column] - usual[column]) / spread)
    if significance < _LEAST_SIGNIFICANCE:
        return None, significance
    azimuth_deg = (azimuths_deg[row] + 180) % 360 - 180
    return measure_shade(views, azimuth_deg, float(_ELEVATIONS_DEG[column])), significance


def measure_shade(views: Sequence[GroundView], azimuth_deg: float, elevation_deg: float) -> Sun:
    """Return this sun with the darkness and colour of its shadows, if enough of them show."""
    bit, ratios = np.uint64(np.abs(_ELEVATIONS_DEG - elevation_deg).argmin()), [np.empty((0, 3))]
    count = 0
    for view in views:
        cells, step, _ = _edges(view, _ACROSS + 1)
        is_shaded = (_shadows(view, azimuth_deg)[cells] >> bit & np.uint64(1)).astype(int)
        sign = is_shaded[:, 0] - is_shaded[:, 1]
        shows, count = sign * step > 0.5, count + int(np.count_nonzero(sign))
        first, second = view.light.reshape(-1, 3)[cells[shows].T]
        ratios.append((first / second) ** sign[shows, None])
    found, position = np.concatenate(ratios), (float(azimuth_deg), float(elevation_deg))
    if len(found) < max(_LEAST_SAMPLES, 0.04 * count):
        return Sun(*position)
    # A pair that straddles the edge only in part is too bright, so the darker half is used.
    found = found[found.mean(axis=1) <= np.median(found.mean(axis=1))]
    return Sun(*position, tuple(np.median(found, axis=0).clip(0.05, 0.95).round(3).tolist()))


def _edges(view: GroundView, across: int = _ACROSS) -> _Edges:
    index = np.arange(view.is_visible.size).reshape(view.is_visible.shape)
    first = np.append(index[:-across], index[:, :-across])
    second = np.append(index[across:], index[:, across:])
    cells = np.column_stack([first, second])
    cells = cells[view.is_visible.ravel()[cells].all(axis=1)]
    logs = np.log(view.light)
    brightness, green = logs.mean(axis=2) / 2.2, logs @ (-0.5, 1, -0.5)
    step = (np.diff(brightness.ravel()[cells])[:, 0] / _FULL_STEP).clip(-1, 1)
    # A shadow is bluer than sunlight, but it is no greener, as a verge is.
    step *= (2 - 2 * np.abs(np.diff(green.ravel()[cells])[:, 0]) / _GREEN_STEP).clip(0, 1)
    dx, dy = (ndimage.gaussian_filter(brightness, 1.5, order) for order in ((1, 0), (0, 1)))
    angle = np.arctan2(dy.ravel()[cells].sum(axis=1), dx.ravel()[cells].sum(axis=1))
    return _Edges(cells, step, np.floor(angle / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS)


def _bits_below() -> np.ndarray:
    """For each height and each distance in cells, the bits of the lower elevations."""
    height_m = np.arange(LEVELS + 1)[:, None] * LEVEL_M
    elevation_deg = np.degrees(np.arctan2(height_m, np.arange(0, _LONGEST_M, CELL_M) + 1e-6))
    masks = np.array([2**count - 1 for count in range(65)], np.uint64)
    return masks[np.searchsorted(_ELEVATIONS_DEG, elevation_deg)]


_BITS_BELOW = _bits_below()


def _shadows(view: GroundView, azimuth_deg: float) -> np.ndarray:
    """Return, for each cell, the bits of the elevations at which it lies in shadow."""
    angle = np.radians(azimuth_deg)
    bits = np.zeros(view.is_visible.shape, np.uint64)
    away = -np.outer(np.arange(_BITS_BELOW.shape[1]), (np.cos(angle), np.sin(angle)))
    _cast(view.columns, away.round().astype(np.int64), _BITS_BELOW, bits)
    return bits.ravel()


@njit(cache=True)
def _cast(columns: np.ndarray, away: np.ndarray, bits_below: np.ndarray, bits: np.ndarray) -> None:
    for k in range(len(columns)):
        x, y, bottom, top = columns[k, 0], columns[k, 1], columns[k, 2], columns[k, 3]
        for step in range(len(away)):
            if not bits_below[top, step]:
                break
            i, j = x + away[step, 0], y + away[step, 1]
            if 0 <= i < bits.shape[0] and 0 <= j < bits.shape[1]:
                bits[i, j] |= bits_below[top, step] & ~bits_below[bottom, step]


@njit(cache=True)
def _add_steps(bits: np.ndarray, edges: _Edges, sums: np.ndarray) -> None:
    """Add the steps out of each elevation's shadows by sector, and count them in the last row."""
    cells, step, facing = edges
    for k in range(len(step)):
        first, one = bits[cells[k, 0]], np.uint64(1)
        differing = first ^ bits[cells[k, 1]]
        for bit in range(64):
            if not differing:
                break
            if differing & one:
                sums[facing[k], bit] += step[k] if first & one else -step[k]
                sums[-1, bit] += 1
            first, differing = first >> one, differing >> one
