"""A mounted LiDAR: actors in, a labelled frame out."""

from dataclasses import replace

import numpy as np

from polecast.core.frame import POINT_DTYPE, Frame
from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.scenarios.seeds import stream_key
from polecast.scenarios.twin_file import read_twin
from polecast.scenarios.units import Lidar, Unit, Vehicle
from polecast.sensors.background import cast_background
from polecast.sensors.cloud import measure, pull_inside
from polecast.sensors.echoes import echoes, response
from polecast.sensors.foreground import occlude
from polecast.sensors.rays import index_rays, lidar_rays
from polecast.sensors.scene import SensorScene, distance_m


class SimulatedLidar:
    weight = 1  # how many returns a ray counts for

    def __init__(self, stage: SensorScene, unit: Unit, sensor: Lidar) -> None:
        self._set_up(stage, unit, sensor)
        if self._twin:
            self.background = self._twin.background.copy()
            self.background_m, (near_m, far_m) = self.background[:, 0].copy(), self.response.reach_m
            if sensor.ideal:
                self.background[:, 1], self.background[:, 3] = 0, self.background[:, 3] > 0
            self.background[:, 3] *= (self.background_m >= near_m) & (self.background_m <= far_m)
        else:
            scenes = stage.scenes(unit, sensor)
            surfaces = cast_background(scenes, self.world_from_sensor, self.rays.directions)
            self.background_m, self.background = surfaces.range_m, echoes(surfaces, self.response)

    def _set_up(self, stage: SensorScene, unit: Unit | Vehicle, sensor: Lidar) -> None:
        scenario, model = stage.scenario, sensor.resolve_model()
        self.stage, self.unit, self.sensor = stage, unit, sensor
        self.world_from_sensor = unit.world_from_sensor(sensor)
        self.response = response(sensor, model, scenario.weather)
        self.sweep_s = 1 / scenario.rate_hz if sensor.motion_during_sweep else 0.0
        self._twin = twin = read_twin(sensor.measured) if sensor.measured else None
        self.rays = (
            index_rays(twin.directions, twin.ring, np.zeros(len(twin.ring)))
            if twin
            else lidar_rays(model, scenario.rate_hz)
        )

    def noise_key(self, index: int) -> np.uint64:
        return np.uint64(
            stream_key(self.stage.scenario.seed, "noise", self.unit.name, self.sensor.name, index)
        )

    def scan(self, actors: Actors, index: int, start_ns: int = 0) -> Frame:
        """Frame `index` of a sequence that starts at `start_ns`, given its actors."""
        scenario, reach_m = self.stage.scenario, self.response.reach_m
        boxes = actors.boxes.transformed(invert(self.world_from_sensor))
        in_range = distance_m(boxes) <= reach_m[1]
        boxes, shape, colour = boxes[in_range], actors.shape[in_range], actors.colour[in_range]

        hits = self.stage.shapes.cast(self.rays, boxes, shape, colour, self.sweep_s)
        nearest, visibility = occlude(hits, self.background_m, len(boxes), reach_m)

        points = np.empty(len(nearest), POINT_DTYPE)
        foreground = echoes(hits.surfaces, self.response)
        if self._twin:
            foreground[:, 2] = np.interp(foreground[:, 2], *self._twin.intensity_map)
            if not self.sensor.ideal:
                foreground[:, 3] *= np.interp(foreground[:, 0], *self._twin.kept_by_range)
        count, returns = measure(
            points,
            self.rays,
            self.background,
            foreground,
            nearest,
            hits.actor,
            boxes.id,
            self.response,
            self.noise_key(index),
        )
        points = points[:count]
        if self.sensor.ideal:
            pull_inside(points, boxes.id, boxes.centre_m, boxes.rotations(), boxes.size_m)

        labels = replace(boxes, points=returns, visibility=visibility)
        stamp_ns = start_ns + scenario.frame_time_ns(index)
        return Frame(
            self.unit.name,
            self.sensor.name,
            stamp_ns,
            self.world_from_sensor.copy(),
            points,
            labels,
        )
