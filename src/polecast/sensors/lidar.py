"""Simulates a LiDAR on a pole, which turns the actors of one instant into a labelled frame."""

from dataclasses import replace

import numpy as np

from polecast.core.frame import POINT_DTYPE, Frame
from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.scenarios.seeds import stream_key
from polecast.scenarios.twin_file import TwinData, read_twin
from polecast.scenarios.twin_lidar import twin_lidar_model
from polecast.scenarios.units import Lidar, Unit, Vehicle
from polecast.sensors.background import cast_background
from polecast.sensors.cloud import measure, pull_inside
from polecast.sensors.echoes import CHANCE, INTENSITY, NOISE, RANGE, echoes, response
from polecast.sensors.foreground import occlude
from polecast.sensors.rays import index_rays, lidar_rays
from polecast.sensors.scene import SensorScene, distance_m


class SimulatedLidar:
    """A fixed LiDAR whose static background is cast once, or comes from a digital twin."""

    weight = 1  # how many returns a ray counts for

    def __init__(
        self, scene: SensorScene, unit: Unit, sensor: Lidar, twin: TwinData | None = None
    ) -> None:
        """`twin` is a digital twin in memory, which takes the place of `sensor.measured`."""
        self._set_up(scene, unit, sensor, twin)
        if self._twin:
            self.background = self._twin.background.copy()
            self.background_m = self.background[:, RANGE].copy()
            near_m, far_m = self.response.reach_m
            if sensor.ideal:
                self.background[:, NOISE] = 0
                self.background[:, CHANCE] = self.background[:, CHANCE] > 0
            self.background[:, CHANCE] *= (self.background_m >= near_m) & (
                self.background_m <= far_m
            )
        else:
            scenes = scene.scenes(unit, sensor)
            surfaces = cast_background(scenes, self.world_from_sensor, self.rays.directions)
            self.background_m, self.background = surfaces.range_m, echoes(surfaces, self.response)

    def _set_up(
        self, scene: SensorScene, unit: Unit | Vehicle, sensor: Lidar, twin: TwinData | None = None
    ) -> None:
        if twin is None and sensor.measured:
            twin = read_twin(sensor.measured)
        model = twin_lidar_model(twin, sensor.range_m) if twin else sensor.resolve_model()
        scenario = scene.scenario
        self.scene, self.unit, self.sensor = scene, unit, sensor
        self.world_from_sensor = unit.world_from_sensor(sensor)
        self.response = response(sensor, model, scenario.weather)
        self.sweep_s = 1 / scenario.rate_hz if sensor.motion_during_sweep else 0.0
        self._twin = twin
        self.rays = (
            index_rays(twin.directions, twin.ring, np.zeros(len(twin.ring)))
            if twin
            else lidar_rays(model, scenario.rate_hz)
        )

    def noise_key(self, index: int) -> np.uint64:
        """Return the key that seeds the noise of frame `index`."""
        return np.uint64(
            stream_key(self.scene.scenario.seed, "noise", self.unit.name, self.sensor.name, index)
        )

    def scan(self, actors: Actors, index: int, start_ns: int = 0) -> Frame:
        """Simulate frame `index` of a sequence that starts at `start_ns`, given its actors."""
        scenario, reach_m = self.scene.scenario, self.response.reach_m
        boxes = actors.boxes.transformed(invert(self.world_from_sensor))
        in_range = distance_m(boxes) <= reach_m[1]
        boxes, shape, colour = boxes[in_range], actors.shape[in_range], actors.colour[in_range]

        hits = self.scene.shapes.cast(self.rays, boxes, shape, colour, self.sweep_s)
        nearest, visibility = occlude(hits, self.background_m, len(boxes), reach_m)

        points = np.empty(len(nearest), POINT_DTYPE)
        foreground = echoes(hits.surfaces, self.response)
        if self._twin:
            foreground[:, INTENSITY] = np.interp(
                foreground[:, INTENSITY], *self._twin.intensity_map
            )
            if not self.sensor.ideal:
                foreground[:, CHANCE] *= np.interp(foreground[:, RANGE], *self._twin.kept_by_range)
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
