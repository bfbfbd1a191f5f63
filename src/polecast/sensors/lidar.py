"""Simulates a LiDAR on a pole, which turns the actors of one instant into a labelled frame."""

import copy
from dataclasses import replace

import numpy as np

from polecast.core.frame import DUAL_POINT_DTYPE, POINT_DTYPE, Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.scenarios.seeds import stream_key
from polecast.scenarios.sensors import RETURN_MODES, Lidar
from polecast.scenarios.twin_file import TwinData, read_twin
from polecast.scenarios.twin_lidar import twin_lidar_model
from polecast.scenarios.units import Unit, Vehicle
from polecast.sensors.background import StaticScene, cast_background
from polecast.sensors.cloud import Foreground, measure, pull_inside
from polecast.sensors.echoes import CHANCE, INTENSITY, NOISE, RANGE, echoes, response
from polecast.sensors.foreground import occlude
from polecast.sensors.patches import StaticPatches
from polecast.sensors.rays import index_rays, lidar_rays, pattern_rays, select_rays
from polecast.sensors.returns import DUAL, beam_background, join_patches, pick_returns
from polecast.sensors.scene import SensorScene, distance_m
from polecast.sensors.screening import static_ranges


class SimulatedLidar:
    """A fixed LiDAR whose static background is cast once, or comes from a digital twin."""

    weight = 1  # how many returns a ray counts for
    has_fixed_rays = True  # the same lines in every frame, each of which ends at its first hit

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
            self._use_scenes(scene.scenes(unit, sensor))
            self._cast_background()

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
        self._twin, self._model = twin, model
        self.has_fixed_rays = not (sensor.has_beam_optics or model.pattern)
        self.rays = (
            index_rays(twin.directions, twin.ring, np.zeros(len(twin.ring)))
            if twin
            else lidar_rays(model, scenario.rate_hz)
        )

    def _use_scenes(self, scenes: list[StaticScene]) -> None:
        self._scenes = scenes
        self._static_patches = StaticPatches(scenes) if self.sensor.has_beam_optics else None

    def _cast_background(self) -> None:
        rays, pose = self.rays, self.world_from_sensor
        surfaces = cast_background(self._scenes, pose, rays.directions, origins_m=rays.origins_m)
        self.background_m = surfaces.range_m
        if self._static_patches is None:
            self.background = echoes(surfaces, self.response)
            return
        self._static = beam_background(
            self._static_patches.cast(rays, pose, self.response),
            len(rays.directions),
            self.response,
            self._model.return_separation_m,
            rays.radius_rad,
        )
        self.background = self._static.table
        self._static_ranges = static_ranges(self._static.patches, self.background_m)

    def _recast(self, world_from_sensor: np.ndarray, index: int) -> "SimulatedLidar":
        """Return a copy with this pose, and with the rays and the background of frame `index`."""
        posed = copy.copy(self)  # frames may be cast on several threads
        posed.world_from_sensor = world_from_sensor
        if self._model.pattern:
            posed.rays = pattern_rays(self._model, self.scene.scenario.rate_hz, index)
        posed._cast_background()
        return posed

    def noise_key(self, index: int) -> np.uint64:
        """Return the key that seeds the noise of frame `index`."""
        return np.uint64(
            stream_key(self.scene.scenario.seed, "noise", self.unit.name, self.sensor.name, index)
        )

    def scan(self, actors: Actors, index: int, start_ns: int = 0) -> Frame:
        """Simulate frame `index` of a sequence that starts at `start_ns`, given its actors."""
        lidar = self._recast(self.world_from_sensor, index) if self._model.pattern else self
        return lidar._scan(actors, index, start_ns)

    def _scan(self, actors: Actors, index: int, start_ns: int) -> Frame:
        scenario, reach_m = self.scene.scenario, self.response.reach_m
        boxes = actors.boxes.transformed(invert(self.world_from_sensor))
        in_range = distance_m(boxes) <= reach_m[1]
        boxes, shape, colour = boxes[in_range], actors.shape[in_range], actors.colour[in_range]

        cast = self._cast_beams if self.sensor.has_beam_optics else self._cast_lines
        points, labels = cast(boxes, shape, colour, self.noise_key(index))
        if self.sensor.ideal:
            pull_inside(points, boxes.id, boxes.centre_m, boxes.rotations(), boxes.size_m)

        stamp_ns = start_ns + scenario.frame_time_ns(index)
        return Frame(
            self.unit.name,
            self.sensor.name,
            stamp_ns,
            self.world_from_sensor.copy(),
            points,
            labels,
        )

    def _cast_lines(
        self, boxes: Boxes, shape: np.ndarray, colour: np.ndarray, key: np.uint64
    ) -> tuple[np.ndarray, Boxes]:
        """Return the points and the labels, for rays that end at their first hit."""
        hits = self.scene.shapes.cast(self.rays, boxes, shape, colour, self.sweep_s)
        nearest, visibility = occlude(hits, self.background_m, len(boxes), self.response.reach_m)
        table = echoes(hits.surfaces, self.response)
        if self._twin:
            table[:, INTENSITY] = np.interp(table[:, INTENSITY], *self._twin.intensity_map)
            if not self.sensor.ideal:
                table[:, CHANCE] *= np.interp(table[:, RANGE], *self._twin.kept_by_range)
        points, in_front = (
            np.empty(len(nearest), POINT_DTYPE),
            Foreground(nearest, table, hits.actor),
        )
        count, returns = measure(
            points, self.rays, self.background, in_front, boxes.id, self.response, key, None
        )
        return points[:count], replace(boxes, points=returns, visibility=visibility)

    def _cast_beams(
        self, boxes: Boxes, shape: np.ndarray, colour: np.ndarray, key: np.uint64
    ) -> tuple[np.ndarray, Boxes]:
        """Return the points and the labels, for beams that may have several echoes."""
        rays, sensor, static = self.rays, self.response, self._static
        whole, patches, visibility = self.scene.actor_patches.cast(
            rays, Actors(boxes, shape, colour), self.sweep_s, sensor, self._static_ranges
        )
        moving = join_patches(
            patches,
            static.patches,
            static.starts,
            sensor,
            self._model.return_separation_m,
            rays.radius_rad,
        )
        mode = RETURN_MODES.index(self.sensor.returns or "strongest")
        first, second, beams = pick_returns(whole, moving, static.several, mode, key)

        dtype, number = (DUAL_POINT_DTYPE, 1) if mode == DUAL else (POINT_DTYPE, None)
        points = np.empty(len(rays.ring) + len(beams), dtype)
        count, returns = measure(
            points, rays, self.background, first, boxes.id, sensor, key, number
        )
        if len(beams):
            # Second returns have noise of their own. A beam's spray is among the first returns.
            dry, key = sensor._replace(extinction_per_m=0.0), key ^ np.uint64(1)
            more, second_returns = measure(
                points[count:],
                select_rays(rays, beams),
                self.background,
                second,
                boxes.id,
                dry,
                key,
                2,
            )
            count, returns = count + more, returns + second_returns
        return points[:count], replace(boxes, points=returns, visibility=visibility)
