"""What a site's plan shows, as shapely geometry in the world frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from polecast.core.geometry.overlap import footprints, upright
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.site.ground import site_centre_m
from polecast.scenarios.site.levels import LanePoints
from polecast.scenarios.site.road import Level
from polecast.scenarios.traffic.sampler import in_view_of_sensors
from polecast.scenarios.world import World

UNIT_COLOURS = ("#d81b60", "#1e88e5", "#f4a100", "#00897b", "#8e24aa", "#6d4c41")
SEEN_AT_M = 1.0
_ARROW_SPACING_M, _ARROW_M = 16.0, 1.1
_CELLS_A_SIDE = 260
_MESH_CELLS_A_SIDE = 400


@dataclass(frozen=True, eq=False)
class PlanLayer:
    name: str  # for the legend; empty to leave it out
    shape: Any  # areas are filled, and lines are stroked
    fill: str | None = None
    stroke: str | None = None
    opacity: float = 1.0


@dataclass(frozen=True, eq=False)
class Plan:
    scenario: Scenario
    centre_m: np.ndarray  # (2,)
    radius_m: float  # from the centre to the edge of the first view
    layers: list[PlanLayer]  # from the bottom up
    caption: str


def make_plan(world: World, radius_m: float | None) -> Plan:
    scenario, site = world.scenario, world.site
    centre_m = site_centre_m(scenario)
    poles_m = np.array([unit.position_m for unit in scenario.units])
    radius_m = radius_m or max(80.0, np.abs(poles_m - centre_m).max() + 40)
    reach_m = max(radius_m, scenario.site.radius_m)
    views = list(_fields_of_view(world, centre_m, reach_m))
    layers = [
        *site_layers(site, centre_m, reach_m, views),
        PlanLayer("scripted or parked", _outlines(world), "#ffffff", "#222222"),
    ]
    facts = [f"Traffic keeps {site.road.drive_on}."] if site.road and site.road.drive_on else []
    facts.append(
        f"A unit's colour marks where it sees a point {SEEN_AT_M:g} m above an empty road."
    )
    shown = [layer for layer in layers if not layer.shape.is_empty]
    return Plan(scenario, centre_m, radius_m, shown, " ".join(facts))


def site_layers(
    site: StaticSite, centre_m: np.ndarray, reach_m: float, on_ground: Sequence[PlanLayer] = ()
) -> list[PlanLayer]:
    """Return the site's layers from the bottom up, with `on_ground` under its scenery."""
    levels = site.road.levels if site.road else []
    contours, step_m = _contours(site, centre_m, reach_m)
    layers = [
        PlanLayer(f"contours, every {step_m:g} m", contours, stroke="#b9a482"),
        *(layer for number, level in enumerate(levels) for layer in _roads(level, number > 0)),
        PlanLayer("your meshes", _mesh_outline(site, centre_m, reach_m), "#9b8bb4", "#5d4d7a"),
        *on_ground,
        *_scenery(site),
    ]
    return [layer for layer in layers if not layer.shape.is_empty]


def _roads(level: Level, is_bridge: bool) -> Iterator[PlanLayer]:
    if is_bridge:
        yield PlanLayer("bridge", level.paved, "#d9d4c8", "#222222")
    yield PlanLayer("pavement", level.pavement, "#d9d4c8")
    yield PlanLayer("carriageway", level.carriageway, "#6b7078")
    lanes = [lane for lane in level.lane_map.lanes if not lane.in_junction]
    closed = shapely.union_all([lane.outline for lane in lanes if lane.kind == "shoulder"])
    yield PlanLayer("shoulder or parking", closed, "#8f949b")
    lines = [shapely.LineString(marking.line_m[:, :2]) for marking in level.lane_map.markings]
    yield PlanLayer("", shapely.GeometryCollection(lines), stroke="#c4c7cc")
    driven = [lane for lane in lanes if lane.kind in ("traffic", "cycle")]
    yield PlanLayer("direction of travel", _arrows(LanePoints.of(driven, 1.0)), "#ffe066")


def _arrows(points: LanePoints) -> Any:
    first, end = (np.searchsorted(points.lane, points.lane, side) for side in ("left", "right"))
    from_middle = np.arange(len(first)) - (first + end) // 2
    rows = (from_middle % _ARROW_SPACING_M == 0) & (end - first > 3)
    centres, headings = points.xyz_m[rows, :2] @ (1, 1j), points.direction[rows, :2] @ (1, 1j)
    outline = _ARROW_M * np.array([1.2, -0.8 + 0.7j, -0.3, -0.8 - 0.7j])
    corners = centres[:, None] + headings[:, None] * outline
    return shapely.geometrycollections(shapely.polygons(np.stack([corners.real, corners.imag], -1)))


def _scenery(site: StaticSite) -> Iterator[PlanLayer]:
    def mapped(*kinds: str) -> list[Any]:
        return [feature.shape for feature in site.features if feature.kind in kinds]

    collection = shapely.GeometryCollection
    yield PlanLayer("invented building", collection(site.invented.buildings), "#e8dccb", "#b5a58c")
    yield PlanLayer("mapped building", collection(mapped("building")), "#c99a83", "#7a4a35")
    crowns = [
        feature.shape.buffer((feature.width_m or 0.6 * feature.height_m) / 2)
        for feature in site.features
        if feature.kind in ("tree", "tree_row", "shrub")
    ]
    crowns += [shape.buffer(0.4) for shape in mapped("wood", "scrub", "hedge")]
    yield PlanLayer("mapped tree or hedge", shapely.union_all(crowns), "#4c9a3f", opacity=0.6)
    invented = [shapely.Point(xy_m).buffer(2.3) for xy_m in site.invented.trees_m]
    yield PlanLayer("invented street tree", shapely.union_all(invented), "#9cc78f", opacity=0.7)
    barriers = collection(mapped("wall", "fence", "guard_rail"))
    yield PlanLayer("mapped wall or fence", barriers, stroke="#3b2a20")


def _outlines(world: World) -> Any:
    return shapely.geometrycollections(footprints(upright(world.sources[0].at(0).boxes)))


def _grid_m(centre_m: np.ndarray, reach_m: float, cells: int) -> np.ndarray:
    axis_m = np.linspace(-reach_m, reach_m, cells)
    return np.stack(np.meshgrid(axis_m, axis_m), axis=-1) + centre_m


def _area(grid_m: np.ndarray, is_inside: np.ndarray) -> Any:
    """The outline of a grid's true cells."""
    from contourpy import contour_generator

    values = is_inside.reshape(grid_m.shape[:2]).astype(float)
    generator = contour_generator(grid_m[..., 0], grid_m[..., 1], values, fill_type="OuterOffset")
    polygons = []
    for points_m, starts in zip(*generator.filled(0.5, 2), strict=True):
        outer, *holes = np.split(points_m, starts[1:-1])
        polygons.append(shapely.Polygon(outer, holes).simplify(0.05))
    return shapely.GeometryCollection(polygons)


def _fields_of_view(world: World, centre_m: np.ndarray, reach_m: float) -> Iterator[PlanLayer]:
    scenario, grid_m = world.scenario, _grid_m(centre_m, reach_m, _CELLS_A_SIDE)
    xy_m = grid_m.reshape(-1, 2)
    points_m = np.column_stack([xy_m, world.site.ground.z_m(xy_m) + SEEN_AT_M])
    seen = in_view_of_sensors(scenario, world.site, points_m)
    for k, unit in enumerate(scenario.units):
        columns = [other.name == unit.name for other, _ in scenario.mounts()]
        area = _area(grid_m, seen[:, columns].sum(axis=1) > 0)
        yield PlanLayer(
            f"seen by {unit.name}", area, UNIT_COLOURS[k % len(UNIT_COLOURS)], opacity=0.17
        )


def _mesh_outline(site: StaticSite, centre_m: np.ndarray, reach_m: float) -> Any:
    """Where the user's meshes rise above the ground: their roofs, and the lines of their walls."""
    from PIL import Image, ImageDraw

    triangles_m = site.meshes.vertices_m[site.meshes.faces]
    middles_m = triangles_m.mean(axis=1)
    triangles_m = triangles_m[middles_m[:, 2] > site.ground.z_m(middles_m[:, :2]) + 0.5]
    pixels = (triangles_m[..., :2] - centre_m + reach_m) / (2 * reach_m) * (_MESH_CELLS_A_SIDE - 1)
    image = Image.new("1", (_MESH_CELLS_A_SIDE,) * 2)
    draw = ImageDraw.Draw(image)
    for corners in np.unique(pixels.clip(-1e5, 1e5).round().reshape(-1, 6), axis=0).tolist():
        draw.polygon(corners, 1, 1)
    return _area(_grid_m(centre_m, reach_m, _MESH_CELLS_A_SIDE), np.asarray(image))


def _contours(site: StaticSite, centre_m: np.ndarray, reach_m: float) -> tuple[Any, float]:
    from contourpy import contour_generator

    grid_m = _grid_m(centre_m, reach_m, _CELLS_A_SIDE)
    xy_m = grid_m.reshape(-1, 2)
    z_m = site.ground.terrain_z_m(xy_m, np.zeros(len(xy_m), int)).reshape(grid_m.shape[:2])
    step_m = next((s for s in (0.5, 1, 2, 5, 10, 20, 50) if np.ptp(z_m) < 25 * s), 100)
    generator = contour_generator(grid_m[..., 0], grid_m[..., 1], z_m, line_type="Separate")
    heights_m = np.arange(np.ceil(z_m.min() / step_m + 0.01) * step_m, z_m.max(), step_m)
    lines_m = [line_m for height_m in heights_m for line_m in generator.lines(height_m)]
    return shapely.MultiLineString([m for m in lines_m if len(m) > 1]).simplify(0.05), step_m


def paths_m(shape: Any) -> list[np.ndarray]:
    """A geometry's lines and rings, as (N, 2) arrays. Holes wind against their outlines."""
    parts = shapely.get_parts(shapely.get_parts(shapely.orient_polygons(shape)))
    lines = [*shapely.get_rings(parts), *(p for p in parts if p.geom_type == "LineString")]
    return [shapely.get_coordinates(line) for line in lines if not line.is_empty]
