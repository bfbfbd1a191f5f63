"""Gives a scenario sampled traffic, whose objects are placed anew in every frame."""

from dataclasses import replace

import numpy as np
import shapely

from polecast.core.geometry.overlap import upright
from polecast.core.geometry.pose import invert, transform_points
from polecast.core.raycasting.caster import make_caster
from polecast.scenarios.actors import Actors, ActorSource
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.sensors import Lidar, Sensor
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.site.levels import LanePoints
from polecast.scenarios.traffic.placer import IDS_A_FRAME, SEEN_AT_M, ObjectPlacer
from polecast.scenarios.twin_file import read_twin

_SPOT_SPACING_M = 1.0
_OPEN_GROUND_M = 50.0


class SampledTraffic:
    """A source of actors that samples each frame independently of the others."""

    def __init__(
        self,
        scenario: Scenario,
        site: StaticSite,
        shapes: ShapeLibrary,
        scripted: ActorSource,
        first_id: int,
    ) -> None:
        self._scenario, self._scripted, self._first_id = scenario, scripted, first_id
        self._ground = site.ground
        origins_m = np.array(
            [u.world_from_sensor(sensor)[:3, 3] for u, sensor in scenario.mounts()]
        )
        spots, for_vehicles = _spots(scenario, site)
        in_view = in_view_of_sensors(scenario, site, spots[:, :3] + (0, 0, SEEN_AT_M))
        self._placer = ObjectPlacer(
            scenario.traffic, shapes, origins_m, spots, for_vehicles, in_view
        )

    def at(self, time_s: float) -> Actors:
        index = round(time_s * self._scenario.rate_hz)
        actors = self._placer.place(
            stream(self._scenario.seed, "sampler", index),
            upright(self._scripted.at(time_s).boxes),
            self._first_id + index * IDS_A_FRAME,
        )
        if self._ground.is_flat:
            return actors
        # Each object was moved a little from its spot, which changes its height on a slope.
        centre_m, half_m = actors.boxes.centre_m, actors.boxes.size_m[:, 2] / 2
        z_m = self._ground.z_m(centre_m[:, :2], centre_m[:, 2] - half_m) + half_m
        centre_m = np.column_stack([centre_m[:, :2], z_m])
        return replace(actors, boxes=replace(actors.boxes, centre_m=centre_m))


def _spots(scenario: Scenario, site: StaticSite) -> tuple[np.ndarray, np.ndarray]:
    """(S, 4) x, y, ground z and yaw, and (S,) whether each is for vehicles."""
    if twins := [read_twin(sensor.measured) for _, sensor in scenario.lidars() if sensor.measured]:
        return twins[0].spots, twins[0].spot_is_for_vehicles
    if site.road is None:
        rng = stream(0, "open ground")
        middle_m = np.mean([unit.position_m for unit in scenario.units], axis=0)
        xy_m = middle_m + rng.uniform(-_OPEN_GROUND_M, _OPEN_GROUND_M, (20_000, 2))
        yaw_rad = rng.uniform(-np.pi, np.pi, len(xy_m))
        return np.column_stack([xy_m, site.ground.z_m(xy_m), yaw_rad]), np.ones(len(xy_m), bool)
    lanes = [lane for lane in site.road.lane_map.lanes if lane.kind in ("traffic", "footway")]
    points = LanePoints.of(lanes, _SPOT_SPACING_M)
    xy_m, (dx, dy, _) = points.xyz_m[:, :2], points.direction.T
    z_m = site.ground.z_m(xy_m, points.xyz_m[:, 2] if site.ground.has_lane_heights else None)
    for_vehicles = np.array([lane.kind == "traffic" for lane in lanes])[points.lane]
    spots = np.column_stack([xy_m, z_m, np.arctan2(dy, dx)])
    # A footway that is an area has no line to follow.
    areas_m = shapely.get_coordinates(
        [o.outline.representative_point() for o in lanes if o.is_area and o.outline.area]
    )
    standing = np.column_stack([areas_m, site.ground.z_m(areas_m), np.zeros(len(areas_m))])
    return np.vstack([spots, standing]), np.append(for_vehicles, np.zeros(len(standing), bool))


def in_view_of_sensors(scenario: Scenario, site: StaticSite, points_m: np.ndarray) -> np.ndarray:
    """Return (S, sensors): whether each point is in range, in view and not occluded by the site."""
    near_m = points_m.mean(axis=0)
    caster = (
        make_caster(site.mesh.vertices_m - near_m, site.mesh.faces)
        if len(site.mesh.faces)
        else None
    )
    columns = []
    for unit, sensor in scenario.mounts():
        pose = unit.world_from_sensor(sensor)
        seen = _in_field_of_view(sensor, transform_points(invert(pose), points_m))
        if isinstance(sensor, Lidar) and sensor.measured:
            seen[:] = True  # a digital twin's spots were checked when it was made
        elif caster:
            origins = np.tile(pose[:3, 3] - near_m, (len(seen), 1)).astype(np.float32)
            distance, face = caster.cast(origins, (points_m - pose[:3, 3]).astype(np.float32))
            seen &= (face < 0) | (distance > 1)
        columns.append(seen)
    return np.column_stack(columns)


def _in_field_of_view(sensor: Sensor, local_m: np.ndarray) -> np.ndarray:
    range_m = np.linalg.norm(local_m, axis=1)
    if not isinstance(sensor, Lidar):
        return sensor.lens().holds(sensor.lens().project(local_m)) & (range_m <= sensor.range_m[1])
    model, (x, y, z) = sensor.resolve_model(), local_m.T
    azimuth_deg, elevation_deg = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return model.covers(azimuth_deg, elevation_deg) & (range_m <= model.range_m[1])
