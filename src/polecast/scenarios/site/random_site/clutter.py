"""Fills the medians, verges and plots of a random site with clutter and parked cars."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.seeds import stream
from polecast.scenarios.site import props
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.site.random_site import furniture, inventory, plants
from polecast.scenarios.site.random_site.design import FENCED_MEDIAN_M, Design
from polecast.scenarios.site.random_site.gantries import find_gantries, mouth_m
from polecast.scenarios.site.random_site.inventory import Builder
from polecast.scenarios.site.scenery import Scenery, signal_masts
from polecast.scenarios.site.terrain.drape import lifted, sheet

_REACH_M = 130.0
_VARIANTS = 24  # of each kind; every copy is also stretched
_HEADROOM_M = 2.7  # what is higher may hang over paths and other things
_CLEAR_OF_POLES_M = 1.2
_CAR_M = np.array([5.3, 2.1])  # the space of a parked car
_WIDE_PARKING_SHARE = 0.15  # of the plots, those with a driveway or a car park of several rows
_DRIVEWAY_M = 5.6  # wide enough for two cars
_PARKING_ROWS_M = 8.2  # from one row of a car park to the next
_CORNERS = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]) / 2


@dataclass(frozen=True, eq=False)
class _Prop:
    mesh: Mesh  # centred on its footprint
    footprint_m: np.ndarray  # (2,) the size of what lies below the headroom
    kind: Builder


@functools.cache
def _prop(kind: Builder, variant: int) -> _Prop:
    mesh = kind(stream(variant, kind.__name__))
    low_m = mesh.vertices_m[mesh.vertices_m[:, 2] < _HEADROOM_M, :2]
    middle_m = (low_m.min(axis=0) + low_m.max(axis=0)) / 2
    return _Prop(mesh.placed((*-middle_m, 0)), np.ptp(low_m, axis=0), kind)


class _Street:
    """The scenery so far. Points and directions in plan are complex numbers, x + iy."""

    def __init__(self, design: Design, ground: Ground, reach_m: float, is_wide: bool) -> None:
        assert ground.road is not None
        self.is_wide = is_wide
        self.design, self.ground, self.road, self.reach_m = design, ground, ground.road, reach_m
        self.rng = stream(design.seed, "clutter")
        self.copies: list[tuple[_Prop, complex, complex, np.ndarray]] = []  # place, facing, scale
        self.parking: list[tuple[complex, complex]] = []
        self.fixed: list[Mesh] = []
        self._paths = (self.road.carriageway | self.road.footway | self.road.exits).buffer(0.08, 1)
        shapely.prepare(self._paths)
        self._cells: dict[tuple[int, int], list[Any]] = {}

    def kinds(self, table: dict[Builder, tuple[float, ...]], count: int) -> list[Builder]:
        """Draw kinds by the style's weights, which each site varies."""
        column, kinds = inventory.STYLE_COLUMNS.index(self.design.style.name), list(table)
        weights = np.array([row[column] for row in table.values()])
        weights = weights * stream(self.design.seed, "mix").gamma(2, size=len(kinds))
        return [kinds[k] for k in self.rng.choice(len(kinds), count, p=weights / weights.sum())]

    def draw(self, kind: Builder) -> tuple[_Prop, np.ndarray]:
        """Draw a variant of a kind, and a scale for each axis."""
        return _prop(kind, int(self.rng.integers(_VARIANTS))), self.rng.uniform(0.85, 1.15, 3)

    def reserve(
        self, place: complex, facing: complex, size_m: np.ndarray, *, on_road: bool = False
    ) -> bool:
        """Take a rectangle of ground if it is free."""
        if abs(place) > self.reach_m:
            return False
        corners = place + facing * (_CORNERS.real * size_m[0] + 1j * _CORNERS.imag * size_m[1])
        outline = shapely.polygons(corners.view(float).reshape(4, 2))
        if not on_road and self._paths.intersects(outline):
            return False
        left, bottom, right, top = (int(edge_m // 8) for edge_m in outline.bounds)
        cells = [
            self._cells.setdefault((x, y), [])
            for x in range(left, right + 1)
            for y in range(bottom, top + 1)
        ]
        if shapely.intersects(outline, [other for cell in cells for other in cell]).any():
            return False
        for cell in cells:
            cell.append(outline)
        return True

    def stand(self, prop: _Prop, scale: np.ndarray, place: complex, facing: complex) -> bool:
        """Add a copy of a prop if there is room. Neighbours in a row may touch."""
        size_m = prop.footprint_m * scale[:2]
        fits = self.reserve(place, facing, size_m - (0, min(0.15, size_m[1] / 2)))
        if fits:
            self.copies.append((prop, place, facing, scale))
        return fits

    def kerb_lines(self, setback_m: float) -> list["_Line"]:
        """Return the lines at this distance from the carriageway, with the road on their left."""
        outline = shapely.orient_polygons(self.road.carriageway.buffer(setback_m, 4))
        return [
            _Line(shapely.get_coordinates(r)) for r in shapely.get_rings(shapely.get_parts(outline))
        ]

    def row(self, kind: Builder, line: "_Line", span_m: tuple[float, float], behind: bool) -> None:
        """Repeat one prop along a stretch of a line: on it, or with its front on it."""
        prop, scale = self.draw(kind)
        depth_m, length_m = prop.footprint_m * scale[:2]
        step_m = length_m + self.rng.uniform(*inventory.SPACED.get(kind, (0, 0)))
        for place, facing in zip(*line.at(np.arange(*span_m, step_m)), strict=True):
            if kind in (plants.bush, plants.tall_tree, plants.low_tree, furniture.bicycles):
                prop, scale = self.draw(kind)
            self.stand(prop, scale, place - behind * facing * depth_m / 2, facing)


class _Line:
    def __init__(self, points_m: np.ndarray) -> None:
        self._points = points_m @ (1, 1j)
        self._along_m = np.append(0, np.cumsum(np.abs(np.diff(self._points))))
        self.length_m = float(self._along_m[-1])

    def at(self, along_m: Any) -> tuple[Any, Any]:
        """Return the points at these distances, and the directions to the line's left."""
        before, here, after = (
            np.interp(along_m + step_m, self._along_m, self._points) for step_m in (-1, 0, 1)
        )
        return here, 1j * np.exp(1j * np.angle(after - before))


def random_scenery(
    design: Design, ground: Ground, radius_m: float, poles_m: np.ndarray, *, is_wide: bool = False
) -> Scenery:
    """Draw a site's scenery. A pole only removes what is near it, and changes nothing else.

    With `is_wide`, it also has shops, parked scooters, driveways and deeper car parks.
    """
    street = _Street(design, ground, min(radius_m, _REACH_M), is_wide)
    _gantries_and_signals(street)
    _kerbside_parking(street)
    _medians(street)
    _islands(street)
    _frontage(street)
    _rows(street)
    _singles(street)
    _woods(street)
    return _assembled(street, poles_m @ (1, 1j))


def _gantries_and_signals(street: _Street) -> None:
    rng, land = street.rng, street.ground.surfaces[0]
    for gantry in find_gantries(street.design, street.road):
        left, right = gantry.feet_m @ (1, 1j)
        mesh = furniture.gantry(abs(left - right), gantry.height_m, rng)
        mesh = mesh.placed((*gantry.feet_m.mean(axis=0), 0), float(np.angle((left - right) / 1j)))
        street.fixed.append(lifted(mesh, land))
        for foot in (left, right):
            street.reserve(foot, 1, np.full(2, 0.5))
    for foot_m, yaw_rad, reach_m in signal_masts(street.road):
        facing = np.exp(1j * yaw_rad)
        mast = _Prop(props.signal(reach_m), np.full(2, 0.3), furniture.signal_post)
        prop = mast if reach_m > 6 and rng.random() < 0.7 else street.draw(mast.kind)[0]
        for back_m in (-2.6, 0, 1.5, 3):
            if street.stand(prop, np.ones(3), foot_m @ (1, 1j) - back_m * facing, facing):
                break


def _kerbside_parking(street: _Street) -> None:
    rng, inward = street.rng, -1 if street.road.drive_on == "left" else 1
    for arm in (arm for arm in street.design.arms if arm.parking_m):
        start_m = mouth_m(street.road, arm) + rng.uniform(6, 16)
        for direction, side in enumerate((inward, -inward)):
            line = _Line(arm.line_m(side * (arm.kerb_m(direction) - arm.parking_m + 1.25)))
            along_m = start_m + np.cumsum(rng.uniform(5.45, 6.8, 22))
            along_m = along_m[rng.random(22) < rng.uniform(0.1, 1.1)]
            for place, left in zip(*line.at(along_m), strict=True):
                ahead = left * 1j * (-1) ** direction * np.exp(1j * rng.normal(0, 0.015))
                if street.reserve(place, ahead, _CAR_M, on_road=True):
                    street.parking.append((place, ahead))


def _medians(street: _Street) -> None:
    rng = street.rng
    for arm in (arm for arm in street.design.arms if arm.median_m):
        line, start_m = _Line(arm.line_m()), mouth_m(street.road, arm) + 1
        if arm.median_m == FENCED_MEDIAN_M:
            prop, scale = street.draw(furniture.fence)
            places, facings = line.at(np.arange(start_m + 3, street.reach_m, 3 * scale[1]))
            street.copies += [(prop, *pose, scale) for pose in zip(places, facings, strict=True)]
            continue
        for k in rng.integers(len(inventory.ON_ISLANDS), size=3):
            street.stand(
                *street.draw(inventory.ON_ISLANDS[k]), *line.at(start_m + rng.uniform(-1, 4))
            )
        if arm.median_m > 2.5 and rng.random() < 0.6:
            tall = (furniture.lamp, plants.tall_tree, plants.low_tree)[rng.integers(3)]
            street.row(tall, line, (start_m + 6, line.length_m), behind=False)
        kinds = inventory.PLANTED_ROWS if rng.random() < arm.median_m / 4 else inventory.MEDIAN_ROWS
        for k in rng.integers(len(kinds), size=rng.choice([0, 1, 2, 2, 2])):
            street.row(kinds[k], line, (start_m + 2, line.length_m), behind=False)


def _islands(street: _Street) -> None:
    for outline in shapely.get_parts(street.road.carriageway):
        for ring in outline.interiors:
            middle = complex(*shapely.Polygon(ring).point_on_surface().coords[0])
            for k in street.rng.integers(len(inventory.ON_ISLANDS), size=2):
                street.stand(
                    *street.draw(inventory.ON_ISLANDS[k]),
                    middle + street.rng.normal(0, 0.5),
                    1 + 0j,
                )


def _frontage(street: _Street) -> None:
    """Line the roads with buildings and a few car parks."""
    rng, style = street.rng, street.design.style
    house_share, built_share = inventory.FRONTAGE[style.name]
    paths_m = max(arm.verge_m + arm.footway_m for arm in street.design.arms) + 0.3
    for line in street.kerb_lines(max(rng.uniform(*style.building_setback_m), paths_m)):
        along_m = 0.0
        while along_m < line.length_m:
            prop, scale = street.draw(_building_kind(street, house_share))
            depth_m, length_m = prop.footprint_m * scale[:2]
            front, facing = line.at(along_m + length_m / 2)
            if rng.random() < 0.07:
                _car_park(street, front, facing, length_m)
            elif street.is_wide and rng.random() < _WIDE_PARKING_SHARE:
                length_m = rng.choice([_DRIVEWAY_M, _DRIVEWAY_M, length_m])
                front, facing = line.at(along_m + length_m / 2)
                for row in range(1 if length_m == _DRIVEWAY_M else rng.integers(1, 4)):
                    _car_park(street, front - row * _PARKING_ROWS_M * facing, facing, length_m)
            elif rng.random() < built_share:
                place = front - facing * (depth_m / 2 + rng.exponential(0.6))
                if not street.stand(prop, scale, place, facing):
                    length_m = 2.0  # the next try is a little further on
            along_m += length_m + rng.uniform(0.1, 0.5 + 12 * (1 - built_share))


def _building_kind(street: _Street, house_share: float) -> Builder:
    rng = street.rng
    if street.is_wide and rng.random() < inventory.SHOP_SHARE[street.design.style.name]:
        return inventory.SHOPS[rng.integers(len(inventory.SHOPS))]
    return furniture.office if rng.random() > house_share else furniture.house


def _car_park(street: _Street, front: complex, facing: complex, length_m: float) -> None:
    rng, middle = street.rng, front - 4 * facing
    if not street.reserve(middle, facing, np.array([8, length_m])):
        return
    corners = middle + facing * (8 * _CORNERS.real + 1j * length_m * _CORNERS.imag)
    outline = shapely.Polygon(corners.view(float).reshape(4, 2)) - street.road.pavement
    street.fixed.append(sheet(outline, 0.0, Material.ASPHALT, street.ground.surfaces[0]))
    for aside_m in np.arange(1.4 - length_m / 2, length_m / 2 - 1.3, rng.uniform(2.5, 2.9)):
        if rng.random() < 0.7:
            turn = rng.choice([-1, 1]) * np.exp(1j * rng.normal(0, 0.025))
            street.parking.append(
                (middle + facing * (rng.normal(0, 0.3) + 1j * aside_m), facing * turn)
            )


def _rows(street: _Street) -> None:
    """Lay stretches of hedges, fences and the like at the kerb, behind the footway and beyond."""
    rng, arms = street.rng, street.design.arms
    behind_m = sorted({round(arm.verge_m + arm.footway_m + 0.6) + 0.3 for arm in arms})
    for line in street.kerb_lines(behind_m[0]):
        street.row(furniture.lamp, line, (0, line.length_m), behind=False)
    table = inventory.WIDE_ROWS if street.is_wide else inventory.ROWS
    filled_share = rng.uniform(0.25, 0.75)
    for setback_m in (0.25, *behind_m[-2:], behind_m[-1] + rng.uniform(3, 9)):
        for line in street.kerb_lines(setback_m):
            ends_m = np.cumsum(rng.uniform(6, 45, int(line.length_m / 18) + 2))
            ends_m = np.append(0, ends_m).clip(max=line.length_m)
            for k, kind in enumerate(street.kinds(table, len(ends_m) - 1)):
                if rng.random() < filled_share:
                    street.row(kind, line, (ends_m[k], ends_m[k + 1]), behind=True)


def _singles(street: _Street) -> None:
    """Scatter things beside the roads, most densely near the kerb and near the junction."""
    rng = street.rng
    table = inventory.WIDE_SINGLES if street.is_wide else inventory.SINGLES
    per_m = rng.uniform(0.2, 0.55)
    for line in street.kerb_lines(0.2):
        count = int(per_m * line.length_m * 1.6)
        kerbs, facings = line.at(rng.uniform(0, line.length_m, count))
        kept = rng.random(count) < 1.25 - np.abs(kerbs) / _REACH_M
        kinds = street.kinds(table, kept.sum())
        for kind, kerb, facing in zip(kinds, kerbs[kept], facings[kept], strict=True):
            prop, scale = street.draw(kind)
            turn = np.exp(1j * rng.normal(0, 0.05 if rng.random() < 0.7 else 2))
            front_m = prop.footprint_m[0] * scale[0] / 2
            for back_m in (rng.exponential(3) * (rng.random() < 0.7), 2 + rng.exponential(9)):
                if street.stand(prop, scale, kerb - facing * (front_m + back_m), facing * turn):
                    break


def _woods(street: _Street) -> None:
    """Plant belts of trees beside some stretches of road, and single trees further away."""
    rng, wooded_share = (
        street.rng,
        (1 - inventory.FRONTAGE[street.design.style.name][1]) * street.rng.random(),
    )
    for line in street.kerb_lines(8):
        for start_m in np.arange(0, line.length_m, 40):
            count = 16 * (rng.random() < wooded_share)
            for edge, facing in zip(*line.at(start_m + rng.uniform(0, 40, count)), strict=True):
                street.stand(
                    *street.draw(plants.tall_tree), edge - facing * rng.uniform(0, 16), facing
                )
    for _ in range(rng.integers(10, 70)):
        place = street.reach_m * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        street.stand(*street.draw(plants.tall_tree), place, place / abs(place))


def _assembled(street: _Street, poles: np.ndarray) -> Scenery:
    """Stand every copy on the ground. All but buildings are sheared to follow its slope."""
    scenery, ground, parts = Scenery(), street.ground, list(street.fixed)
    places_m = np.array([copy[1] for copy in street.copies], complex).view(float).reshape(-1, 2)
    level = np.zeros(len(places_m), int)
    slopes = [
        (ground.terrain_z_m(places_m + step, level) - ground.terrain_z_m(places_m - step, level))
        / 2
        for step in np.eye(2)
    ]
    for (prop, place, facing, scale), z_m, slope in zip(
        street.copies, ground.z_m(places_m), np.transpose(slopes), strict=True
    ):
        size_m = prop.footprint_m * scale[:2]
        # A tree's crown is wider than its footprint, and would hold the sensor.
        clear_m = 6.5 if prop.kind is plants.tall_tree else _CLEAR_OF_POLES_M
        local = (poles - place) / facing
        if (
            np.maximum(abs(local.real) - size_m[0] / 2, abs(local.imag) - size_m[1] / 2) < clear_m
        ).any():
            continue
        linear = np.diag([0, 0, 1.0])
        linear[:2, :2] = [[facing.real, facing.imag], [-facing.imag, facing.real]]
        if prop.kind in inventory.BUILDINGS + inventory.SHOPS:
            corners = place + facing * (_CORNERS.real * size_m[0] + 1j * _CORNERS.imag * size_m[1])
            scenery.buildings.append(shapely.Polygon(corners.view(float).reshape(4, 2)))
        else:
            linear[:2, 2] = linear[:2, :2] @ slope
        if prop.kind in (plants.tall_tree, plants.low_tree, plants.conifer):
            scenery.trees_m.append(np.array([place.real, place.imag]))
        vertices_m = prop.mesh.vertices_m @ (scale[:, None] * linear)
        vertices_m += (place.real, place.imag, z_m)
        parts.append(replace(prop.mesh, vertices_m=vertices_m))
    scenery.parking = [
        (place.real, place.imag, float(np.angle(ahead)))
        for place, ahead in street.parking
        if np.abs(poles - place).min() > 3.2
    ]
    return replace(scenery, mesh=merge(parts))
