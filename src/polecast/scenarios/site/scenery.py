"""Generates procedural scenery from a seed: buildings, car parks, trees and street furniture."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, merge, quads
from polecast.scenarios.site import props
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.site.maps.features import Feature
from polecast.scenarios.site.networks import is_driven
from polecast.scenarios.site.road import PAVEMENT_M, POLE_SETBACK_M, Road
from polecast.scenarios.site.terrain.drape import lifted, lowest_z_m, sheet
from polecast.scenarios.site.terrain.surface import Surface

_BAY_M = 2.8
_RAIL_M = 4.0
_CAR_PARK_M = 0.005  # above the terrain, which may be a user's mesh
# What would block a pole is left out, as it would be moved or cut back on a real site.
_CLEAR_OF_POLES_M = 1.5
_TREES_CLEAR_OF_POLES_M = 9.0


@dataclass
class Scenery:
    mesh: Mesh = field(default_factory=lambda: merge([]))
    parking: list[tuple[float, float, float]] = field(default_factory=list)  # x, y and yaw
    buildings: list[Any] = field(default_factory=list)  # shapely footprints
    trees_m: list[np.ndarray] = field(default_factory=list)  # (2,) each


@dataclass
class _Street:
    """The scenery so far. A pole only removes nearby objects, so moving it changes no others."""

    road: Road
    land: Surface | None
    radius_m: float
    poles: Any
    rng: np.random.Generator
    parts: list[Mesh] = field(default_factory=list)
    taken: list[Any] = field(default_factory=list)
    scenery: Scenery = field(default_factory=Scenery)

    def spots(self, setback_m: float, spacing_m: float) -> list[tuple[np.ndarray, float]]:
        """Return positions and yaws along the verge, except across the ends of roads."""
        return [
            (xy, yaw)
            for xy, yaw in self.road.verge(setback_m, spacing_m)
            if np.linalg.norm(xy - self.road.centre_m) < self.radius_m
            and not shapely.intersects_xy(self.road.exits, *xy)
        ]

    def reserve(self, footprint: Any) -> bool:
        paved = [self.road.carriageway, self.road.footway]
        if shapely.intersects(paved + self.taken, footprint).any():
            return False
        self.taken.append(footprint)
        return True

    def stand(
        self, prop: Mesh, xy_m: np.ndarray, yaw_rad: float, clear_m: float = _CLEAR_OF_POLES_M
    ) -> None:
        spot = shapely.Point(xy_m)
        if self.reserve(spot.buffer(0.4, quad_segs=1)) and spot.distance(self.poles) > clear_m:
            self.parts.append(prop.placed((*xy_m, lowest_z_m(spot, self.land)), yaw_rad))
            self.scenery.trees_m += [xy_m] * (Material.FOLIAGE in prop.material)

    def is_urban(self, xy_m: np.ndarray) -> bool:
        return bool(shapely.dwithin(self.road.pavement, shapely.Point(xy_m), 2 * PAVEMENT_M))


def invent_scenery(
    ground: Ground,
    mapped: list[Feature],
    radius_m: float,
    poles_m: np.ndarray,
    rng: np.random.Generator,
) -> Scenery:
    """Generate scenery along the roads, clear of bridges and of the map's features."""
    road = ground.road
    assert road is not None
    street = _Street(road, ground.surfaces[0], radius_m, shapely.MultiPoint(poles_m), rng)
    bridges = shapely.union_all([level.paved.buffer(PAVEMENT_M) for level in road.levels[1:]])
    street.taken += [bridges, *(feature.shape for feature in mapped)]
    for foot_m, yaw, reach_m in signal_masts(road):
        street.stand(props.signal(reach_m), foot_m, yaw)
    for xy, yaw in street.spots(PAVEMENT_M + 2.0, 5.0):
        if street.is_urban(xy):
            _plot(street, xy, yaw)
    for xy, yaw in street.spots(POLE_SETBACK_M, rng.uniform(28, 36)):
        street.stand(props.lamp(), xy, yaw)
    for xy, yaw in street.spots(POLE_SETBACK_M, 11.0):
        chance = rng.random()
        if chance < 0.16:
            street.stand(props.sign(), xy, yaw)
        elif chance < 0.55 and street.is_urban(xy):
            street.stand(props.tree(rng), xy, yaw, _TREES_CLEAR_OF_POLES_M)
    for xy, yaw in street.spots(1.0, _RAIL_M):
        if not street.is_urban(xy) and not shapely.contains_xy(bridges, *xy):
            rail = props.guard_rail(_RAIL_M).placed((*xy, 0), yaw)
            street.parts.append(lifted(rail, street.land))
    for xy, yaw in street.spots(13.0, 7.0):
        if rng.random() < 0.5 and not street.is_urban(xy):
            street.stand(props.tree(rng), xy + rng.uniform(-4, 4, 2), yaw, _TREES_CLEAR_OF_POLES_M)
    return replace(street.scenery, mesh=merge(street.parts))


def signal_masts(road: Road) -> Iterator[tuple[np.ndarray, float, float]]:
    """Yield the foot, the yaw and the arm's length of a mast for each signalised approach."""
    net = road.net
    for edge in net.getEdges(withInternal=False) if net else ():
        lanes = [lane for lane in edge.getLanes() if is_driven(lane)]
        if lanes and edge.getToNode().getType().startswith("traffic_light"):
            before, stop = np.array(lanes[0].getShape()[-2:])
            yaw = np.arctan2(*(stop - before)[::-1]) + np.pi / 2
            yaw += np.pi * (road.drive_on == "left")
            aside_m = lanes[0].getWidth() / 2 + POLE_SETBACK_M
            reach_m = POLE_SETBACK_M + sum(lane.getWidth() for lane in lanes) - 1.5
            foot = stop - aside_m * np.array([np.cos(yaw), np.sin(yaw)])
            yield foot, yaw, reach_m


def _plot(street: _Street, xy_m: np.ndarray, yaw_rad: float) -> None:
    """A building, a car park or a garden with its front at this spot, if there is room."""
    rng = street.rng
    length_m, depth_m, kind = rng.uniform(14, 30), rng.uniform(10, 18), rng.random()
    half = length_m / 2
    corners = [(0, -half, 0), (0, half, 0), (-depth_m, half, 0), (-depth_m, -half, 0)]
    ground = quads(corners, Material.ASPHALT)
    outline = shapely.Polygon(ground.placed((*xy_m, 0), yaw_rad).vertices_m[:, :2])
    if outline.intersects(street.road.pavement) or not street.reserve(
        outline.buffer(1.0, quad_segs=1)
    ):
        return
    bays: list[tuple[float, float, float]] = []
    if kind < 0.6:
        parts = [props.building(rng, length_m, depth_m)]
    elif kind < 0.78:
        parts = [props.fence(length_m).placed((-depth_m, 0, 0))]
        for y in np.arange(_BAY_M / 2 - half, half - _BAY_M / 2, _BAY_M):
            if rng.random() < 0.6:
                turn = rng.choice([0, np.pi]) + rng.normal(0, 0.025)
                bays.append((rng.uniform(-3.3, -2.9), y, turn))
    else:
        parts = [props.fence(length_m) if rng.random() < 0.5 else props.hedge(rng, length_m)]
        for y in np.arange(3 - half, half - 2, 7.0):
            parts.append(props.tree(rng).placed((-rng.uniform(4, depth_m - 2), y, 0)))
    if outline.distance(street.poles) > _CLEAR_OF_POLES_M:
        plot = merge(parts).placed((*xy_m, 0), yaw_rad)
        if kind < 0.6:
            street.parts.append(plot.placed((0, 0, lowest_z_m(outline, street.land))))
            street.scenery.buildings.append(outline)
        else:
            street.parts.append(lifted(plot, street.land))
        if 0.6 <= kind < 0.78:
            street.parts.append(
                sheet(outline, _CAR_PARK_M if street.land else 0.0, Material.ASPHALT, street.land)
            )
        c, s = np.cos(yaw_rad), np.sin(yaw_rad)
        for x, y, turn in bays:
            street.scenery.parking.append(
                (xy_m[0] + c * x - s * y, xy_m[1] + s * x + c * y, yaw_rad + turn)
            )
