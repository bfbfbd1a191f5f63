"""Scan patterns that do not repeat from frame to frame, as those of Livox's sensors."""

from dataclasses import dataclass

import numpy as np

# The two prisms of a Risley scanner turn against each other at rates with no common period.
_PRISMS_HZ = (7294 / 60 + 0.001 * 2**0.5, -4664 / 60)
_SECTORS = 72  # of azimuth, in which a table's field of view is found


@dataclass(frozen=True, eq=False)
class DirectionTable:
    """A user's N directions in firing order. After the last, the table starts again."""

    azimuth_deg: np.ndarray  # (N,) positive to the left
    elevation_deg: np.ndarray  # (N,)

    def angles_deg(
        self, first: int, count: int, rays_per_s: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the azimuths and elevations of a frame's rays. No row fires twice in a frame."""
        rows = len(self.azimuth_deg)
        shots = (first + np.arange(count)) % rows if count < rows else np.arange(rows)
        return self.azimuth_deg[shots], self.elevation_deg[shots]

    def covers(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
        """Return which directions lie between the lowest and the highest ray of their sector."""
        lowest, highest = np.full(_SECTORS, np.inf), np.full(_SECTORS, -np.inf)
        np.minimum.at(lowest, _sector(self.azimuth_deg), self.elevation_deg)
        np.maximum.at(highest, _sector(self.azimuth_deg), self.elevation_deg)
        sector = _sector(azimuth_deg)
        return (lowest[sector] <= elevation_deg) & (elevation_deg <= highest[sector])


def _sector(azimuth_deg: np.ndarray) -> np.ndarray:
    return np.round(azimuth_deg * _SECTORS / 360).astype(int) % _SECTORS


@dataclass(frozen=True)
class PrismPattern:
    """A rosette ahead of the sensor, or waves around it if the field of view is a full circle."""

    horizontal_fov_deg: float
    vertical_fov_deg: tuple[float, float]

    def angles_deg(
        self, first: int, count: int, rays_per_s: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the azimuths and elevations of `count` rays, from ray number `first` on."""
        one, other = 2 * np.pi * np.outer(_PRISMS_HZ, (first + np.arange(count)) / rays_per_s)
        lowest, highest = self.vertical_fov_deg
        if self.horizontal_fov_deg == 360:
            across, up = -one / np.pi % 2 - 1, np.arcsin(np.sin(other)) * 2 / np.pi
        else:
            across, up = (np.cos(one) + np.cos(other)) / 2, (np.sin(one) + np.sin(other)) / 2
        return across * self.horizontal_fov_deg / 2, lowest + (up + 1) / 2 * (highest - lowest)

    def covers(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
        """Return which directions lie in the rosette's ellipse, or in the band of the waves."""
        lowest, highest = self.vertical_fov_deg
        up = 2 * (elevation_deg - lowest) / (highest - lowest) - 1
        across = 0 if self.horizontal_fov_deg == 360 else 2 * azimuth_deg / self.horizontal_fov_deg
        return np.hypot(across, up) <= 1
