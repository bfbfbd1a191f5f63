"""Builds the scenery that a map holds: buildings, trees, barriers and street furniture."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, rod
from polecast.scenarios.seeds import stream
from polecast.scenarios.site import props
from polecast.scenarios.site.maps.features import Feature
from polecast.scenarios.site.road import Road
from polecast.scenarios.site.terrain.drape import band, lifted, lowest_z_m, sheet
from polecast.scenarios.site.terrain.surface import Surface

_PASSAGE_M = 4.5  # the headroom where a road runs through a building
_TREE_SPACING_M = 8.0
_PANEL_M = 2.5
_MAX_LEAVES = 20_000


def features_on_site(road: Road, radius_m: float) -> list[Feature]:
    features = road.map_file.features if road.map_file else []
    near = shapely.dwithin([f.shape for f in features], shapely.Point(road.centre_m), radius_m)
    return [feature for feature, is_near in zip(features, near, strict=True) if is_near]


def mapped_scenery(road: Road, radius_m: float, land: Surface | None) -> Mesh:
    """Build the map's features within the radius. The result does not depend on the seed."""
    site = shapely.Point(road.centre_m).buffer(radius_m)
    parts: list[Mesh] = []
    for feature in features_on_site(road, radius_m):
        rng = stream(0, "mapped", np.round(feature.shape.bounds, 1).tolist())
        if feature.kind == "building":
            parts += _building(feature, road, land)
        elif feature.shape.geom_type == "Point":
            parts += _standing(feature, shapely.get_coordinates(feature.shape), road, land, rng)
        elif feature.kind in ("tree_row", "wood", "bollard"):
            spots_m = _spots_m(feature, feature.shape & site, rng)
            parts += _standing(feature, spots_m, road, land, rng)
        else:
            # The lanes' widths are often guessed, and nothing may stand in them.
            shape = (feature.shape & site) - road.carriageway.buffer(-0.3)
            parts += [lifted(part, land) for part in _barrier(feature, shape, rng)]
    return merge(parts)


def _building(feature: Feature, road: Road, land: Surface | None) -> Iterator[Mesh]:
    foot_m, shape = lowest_z_m(feature.shape, land), feature.shape
    pieces = [(shape, feature.base_m)]
    if feature.base_m < _PASSAGE_M and road.carriageway.intersects(shape):
        pieces = [
            (shape - road.carriageway, feature.base_m),
            (shape & road.carriageway, _PASSAGE_M),
        ]
    for area, base_m in pieces:
        for part in shapely.get_parts(area):
            if part.area > 0.01 and base_m < feature.height_m:
                yield _prism(part, base_m, feature.height_m).placed((0, 0, foot_m))


def _prism(area: Any, base_m: float, top_m: float) -> Mesh:
    heights_m = (base_m or -0.05, top_m)  # into the grass
    rings = shapely.get_rings(shapely.get_parts(area))
    walls = [band(shapely.get_coordinates(ring), heights_m, Material.WALL) for ring in rings]
    ends = [sheet(area, z_m, Material.WALL) for z_m in heights_m if z_m > 0]
    return merge([*walls, *ends])


def _spots_m(feature: Feature, shape: Any, rng: np.random.Generator) -> np.ndarray:
    """(N, 2) places along a row, or all over a wood."""
    if feature.kind == "wood":
        return _scattered_m(shape, _TREE_SPACING_M**-2, rng)
    spacing_m = 1.5 if feature.kind == "bollard" else _TREE_SPACING_M
    return shapely.get_coordinates(
        [
            spot
            for line in shapely.get_parts(shape)
            if line.length
            for spot in line.interpolate(
                np.linspace(0, line.length, int(line.length / spacing_m) + 2)
            )
        ]
    )


def _scattered_m(area: Any, per_m2: float, rng: np.random.Generator) -> np.ndarray:
    if not area.area:
        return np.empty((0, 2))
    low_m, high_m = np.reshape(area.bounds, (2, 2))
    xy_m = rng.uniform(low_m, high_m, (int(np.prod(high_m - low_m) * per_m2) + 1, 2))
    return xy_m[shapely.contains_xy(area, *xy_m.T)]


def _standing(
    feature: Feature,
    spots_m: np.ndarray,
    road: Road,
    land: Surface | None,
    rng: np.random.Generator,
) -> Iterator[Mesh]:
    for spot in shapely.points(spots_m):
        to_road = shapely.shortest_line(spot, road.carriageway)
        if to_road.length:
            (x, y), (dx, dy) = spot.coords[0], np.diff(to_road.coords, axis=0)[0]
            yield _prop(feature, rng).placed((x, y, lowest_z_m(spot, land)), np.arctan2(dy, dx))


def _prop(feature: Feature, rng: np.random.Generator) -> Mesh:
    height_m = feature.height_m
    if feature.kind in ("tree", "tree_row", "wood"):
        return props.sized_tree(rng, height_m, feature.width_m or 0.6 * height_m)
    if feature.kind == "shrub":
        size_m = np.array([feature.width_m or height_m] * 2 + [height_m])
        return props.leaves(rng, (rng.random((300, 3)) - (0.5, 0.5, 0)) * size_m, 0.1)
    if feature.kind == "lamp":
        return props.lamp().placed(scale=height_m / props.lamp().extent_m()[2])
    if feature.kind == "cabinet":
        return block((-0.2, 0.2), (-0.5, 0.5), (0, height_m), Material.METAL)
    return rod((0, 0, 0), (0, 0, height_m), 0.06, Material.METAL)


def _barrier(feature: Feature, shape: Any, rng: np.random.Generator) -> Iterator[Mesh]:
    if shape.is_empty:
        return
    if feature.kind in ("hedge", "scrub"):
        area = shape if shape.area else shape.buffer((feature.width_m or 0.8) / 2, cap_style="flat")
        per_m2 = min(90 * feature.height_m, _MAX_LEAVES / max(area.area, 1))
        for part in shapely.get_parts(area):
            xy_m = _scattered_m(part, per_m2, rng)
            z_m = rng.uniform(0.05, max(feature.height_m - 0.1, 0.1), len(xy_m))
            yield props.leaves(rng, np.column_stack([xy_m, z_m]), 0.12)
        return
    for line in shapely.get_parts(shape.segmentize(_PANEL_M)):
        line_m = shapely.get_coordinates(line)
        for start_m, step_m in zip(line_m, np.diff(line_m, axis=0), strict=False):
            if (length_m := float(np.linalg.norm(step_m))) > 0.05:
                panel = _panel(feature, length_m)
                yaw_rad = np.arctan2(step_m[1], step_m[0]) - np.pi / 2
                yield panel.placed((*(start_m + step_m / 2), 0), yaw_rad)


def _panel(feature: Feature, length_m: float) -> Mesh:
    """A straight piece of a barrier, along y."""
    if feature.kind == "wall":
        half_m = (feature.width_m or 0.3) / 2
        across_m, along_m = (-half_m, half_m), (-length_m / 2, length_m / 2)
        return block(across_m, along_m, (-0.05, feature.height_m), Material.WALL)
    panel = props.fence(length_m) if feature.kind == "fence" else props.guard_rail(length_m)
    return panel.placed(scale=(1, 1, feature.height_m / panel.extent_m()[2]))
