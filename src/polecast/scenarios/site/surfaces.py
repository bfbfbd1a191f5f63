"""Builds the ground's mesh: grass, asphalt, kerbs, pavements, lane paint and bridge decks."""

from collections.abc import Iterator

import numpy as np
import shapely

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, merge, quads
from polecast.scenarios.site.ground import GRASS_M, Ground
from polecast.scenarios.site.lanes import Marking
from polecast.scenarios.site.road import KERB_M, Level
from polecast.scenarios.site.terrain.drape import band, patches, sheet
from polecast.scenarios.site.terrain.surface import HORIZON_M, HeightGrid, Surface

_PAINT_M = 0.003
_DECK_M = 0.9  # a bridge's thickness


def ground_mesh(ground: Ground, centre_m: np.ndarray) -> Mesh:
    """Build bare asphalt, or grass with roads on it. Terrain from a user's mesh gets only roads."""
    road, land = ground.road, ground.surfaces[0]
    z_m, material = (GRASS_M, Material.GRASS) if road else (0.0, Material.ASPHALT)
    parts = []
    if land is None:
        square = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * HORIZON_M + centre_m
        parts.append(quads(np.column_stack([square, np.full(4, z_m)]), material))
    elif isinstance(land, HeightGrid):
        parts.append(Mesh.create(*land.vertices_and_faces(), material).placed((0, 0, z_m)))
    for number, level in enumerate(road.levels if road else ()):
        surface = ground.surfaces[number]
        parts.append(merge(_paving(level, surface)).placed((0, 0, ground.asphalt_m)))
        parts += _deck(level, surface) if number else ()
    return merge(parts)


def _paving(level: Level, surface: Surface | None) -> Iterator[Mesh]:
    yield sheet(level.carriageway, 0.0, Material.ASPHALT, surface)
    yield sheet(level.pavement, KERB_M, Material.CONCRETE, surface)
    for kerb in shapely.get_rings(shapely.get_parts(level.pavement)):
        yield band(shapely.get_coordinates(kerb), (GRASS_M, KERB_M), Material.CONCRETE, surface)
    paint_m = np.vstack([np.empty((0, 4, 2)), *map(stripes_m, level.lane_map.markings)])
    yield patches(paint_m, _PAINT_M, Material.LANE_PAINT, surface)


def _deck(level: Level, surface: Surface | None) -> Iterator[Mesh]:
    """The slab's underside, its edges, and the rim that the paving leaves bare."""
    slab = level.paved - level.lane_map.exits
    rim = slab - level.carriageway.buffer(-0.05) - level.pavement.buffer(-0.05)
    yield sheet(rim, GRASS_M, Material.CONCRETE, surface)
    yield sheet(slab, -_DECK_M, Material.CONCRETE, surface)
    for edge in shapely.get_rings(shapely.get_parts(slab)):
        yield band(shapely.get_coordinates(edge), (-_DECK_M, GRASS_M), Material.CONCRETE, surface)


def stripes_m(marking: Marking) -> np.ndarray:
    """(N, 4, 2) the corners of each dash."""
    line = shapely.LineString(marking.line_m[:, :2])
    if line.length < 0.1:
        return np.empty((0, 4, 2))
    starts = np.arange(0, line.length - 0.05, marking.dash_m + marking.gap_m)
    a, b = (
        shapely.get_coordinates(shapely.line_interpolate_point(line, along))
        for along in (starts, starts + marking.dash_m)
    )
    across = (b - a)[:, ::-1] * (-1, 1)
    across *= marking.width_m / 2 / np.linalg.norm(across, axis=1, keepdims=True).clip(1e-9)
    return np.stack([a - across, b - across, b + across, a + across], axis=1)
