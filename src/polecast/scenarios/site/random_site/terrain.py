"""Draws the terrain of a random site: a slope, gentle waves, camber, embankments and cuttings."""

import numpy as np
import shapely

from polecast.scenarios.seeds import stream
from polecast.scenarios.site.random_site.design import Design
from polecast.scenarios.site.road import Road
from polecast.scenarios.site.terrain.surface import HeightGrid, grid_points_m

_REACH_M, _CELL_M, _FINE_CELLS = 260.0, 2.5, 22
_BANK_SETBACK_M = (5.0, 10.0)


def random_terrain(design: Design, road: Road) -> HeightGrid:
    """Return the terrain of a design. Its grid is coarse, so that roads are laid on it quickly."""
    from scipy.spatial import KDTree

    rng = stream(design.seed, "terrain")
    points_m = grid_points_m(np.zeros(2), _REACH_M, _CELL_M, _FINE_CELLS)

    def waves(shortest_m: float, longest_m: float) -> np.ndarray:
        """Smooth noise with a standard deviation of 1."""
        turns = np.exp(2j * np.pi * rng.random(6)) / rng.uniform(shortest_m, longest_m, 6)
        phases = points_m @ np.array([turns.real, turns.imag]) + rng.random(6)
        return np.sin(2 * np.pi * phases).sum(axis=-1) / np.sqrt(3)

    slope = rng.uniform(0, rng.choice([0.005, 0.02, 0.06], p=[0.45, 0.4, 0.15]))
    uphill_rad = rng.uniform(0, 2 * np.pi)
    heights_m = slope * points_m @ (np.cos(uphill_rad), np.sin(uphill_rad))
    heights_m += rng.uniform(0, 0.12 + 12 * slope) * waves(130, 320)

    kerbs_m = shapely.get_coordinates(road.carriageway.segmentize(1.0))
    from_kerb_m = KDTree(kerbs_m).query(points_m, distance_upper_bound=25)[0].clip(max=25)
    on_road = shapely.contains_xy(road.carriageway, points_m[..., 0], points_m[..., 1])
    heights_m += on_road * rng.uniform(0, 0.03) * from_kerb_m.clip(max=9)
    bank = ((from_kerb_m - rng.uniform(*_BANK_SETBACK_M)) / rng.uniform(4, 12)).clip(0, 1)
    bank_m = design.style.bank_m * rng.random() * np.tanh(waves(60, 200) + 0.2)
    heights_m += ~on_road * bank * (bank_m + 0.05 * design.style.bank_m * waves(7, 25))
    return HeightGrid(points_m, heights_m)
