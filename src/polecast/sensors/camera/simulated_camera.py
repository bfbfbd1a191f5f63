"""Simulates a camera on a pole, which turns the actors of one instant into a labelled image."""

from dataclasses import replace

import numpy as np
from numba import njit

from polecast.core.frame import CameraFrame
from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.scenarios.units import Camera, Unit
from polecast.sensors.background import cast_background
from polecast.sensors.camera.painter import (
    ActorLayer,
    PixelBackground,
    outline,
    paint,
    pixel_directions,
    toward,
)
from polecast.sensors.camera.shading import daylight, shade
from polecast.sensors.rays import bare_rays
from polecast.sensors.scene import SensorScene, distance_m

_OFF_SURFACE_M = 0.02
_BAND_PIXELS = 530_000  # are painted at a time, so that their working arrays stay in the cache


class SimulatedCamera:
    """A fixed camera whose static background is cast and shaded once."""

    def __init__(self, scene: SensorScene, unit: Unit, sensor: Camera) -> None:
        self.scene, self.unit, self.sensor = scene, unit, sensor
        self.lens, self.light = sensor.lens(), daylight(scene.scenario.weather)
        self.world_from_mount, self.directions = (
            unit.world_from_mount(sensor),
            pixel_directions(self.lens),
        )
        starts = range(0, len(self.directions), _BAND_PIXELS)
        bands = [slice(start, start + _BAND_PIXELS) for start in starts]
        self._bands = [(band, bare_rays(self.directions[band])) for band in bands]

        # The static world is cast and shaded once, both in the sun and out of it.
        count, origin_m = len(self.directions), self.world_from_mount[:3, 3].copy()
        scenes, normal = scene.scenes(unit, sensor), np.zeros((count, 3), np.float32)
        seen = cast_background(scenes, self.world_from_mount, self.directions, normal)
        world_directions = self.directions @ self.world_from_mount[:3, :3].T.astype(np.float32)
        self._range_m = seen.range_m
        self._sunlit = (normal @ self.light.to_sun > 0) & (self.light.sun > 0)
        for static in (one for one in scenes if one.caster):
            lit = np.flatnonzero(self._sunlit)
            points_m = (
                world_directions[lit] * seen.range_m[lit, None] + _OFF_SURFACE_M * normal[lit]
            )
            origins = points_m + (origin_m - static.near_m).astype(np.float32)
            assert static.caster
            self._sunlit[lit] = static.caster.cast(origins, toward(self.light, len(lit)))[1] < 0
        surfaces = (
            world_directions,
            np.minimum(seen.range_m, 1e6),
            normal,
            seen.material,
            seen.colour,
        )
        self._colour, self._in_shade = (
            shade(self.light, origin_m, *surfaces, sunlit, np.ones(count, np.float32))
            for sunlit in (self._sunlit, np.zeros(count, bool))
        )
        self._depth_m = seen.range_m * np.abs(self.directions[:, 0])

    def scan(self, actors: Actors, index: int, start_ns: int = 0) -> CameraFrame:
        """Render image `index` of a sequence that starts at `start_ns`, given its actors."""
        scene, reach_m = self.scene, self.sensor.range_m
        actors = actors[
            distance_m(actors.boxes.transformed(invert(self.world_from_mount))) <= reach_m[1]
        ]
        pose, light, near_m = self.world_from_mount, self.light, float(reach_m[0])
        layers = []
        for band, rays in self._bands:
            range_m = self._range_m[band]
            static = PixelBackground(range_m, range_m, self._sunlit[band], scene.site)
            layers.append(paint(scene.shapes, rays, pose, actors, light, (near_m, np.inf), static))

        # Whatever would show if nothing hid it is labelled.
        alone = np.sum([layer.alone for layer in layers], axis=0)
        colour, depth_m = self._colour.copy(), self._depth_m.copy()
        mask, row, pixels = np.zeros(len(depth_m), np.uint16), np.cumsum(alone > 0), []
        for (band, rays), layer in zip(self._bands, layers, strict=True):
            _compose(
                colour[band],
                depth_m[band],
                mask[band],
                self._in_shade[band],
                rays.directions,
                layer,
                row,
            )
            pixels.append(layer.pixel + band.start)
        owners = np.concatenate([layer.actor for layer in layers])
        boxes_px, pixel_counts = outline(
            np.concatenate(pixels), owners, len(actors), self.lens.width
        )
        pose = self.unit.world_from_sensor(self.sensor)
        labels = replace(
            actors.boxes.transformed(invert(pose)),
            points=pixel_counts,
            visibility=pixel_counts / alone.clip(1),
        )
        shape = (self.lens.height, self.lens.width)
        return CameraFrame(
            self.unit.name,
            self.sensor.name,
            start_ns + scene.scenario.frame_time_ns(index, self.sensor),
            pose,
            self.lens,
            colour.reshape(*shape, 3),
            labels[alone > 0],
            boxes_px[alone > 0],
            depth_m.reshape(shape),
            mask.reshape(shape),
        )


@njit(cache=True)
def _compose(
    colour: np.ndarray,
    depth_m: np.ndarray,
    mask: np.ndarray,
    in_shade: np.ndarray,
    directions: np.ndarray,
    layer: ActorLayer,
    row: np.ndarray,
) -> None:
    openness = layer.openness
    for i in layer.shadowed.view(np.uint32):
        for c in range(3):
            colour[i, c] = in_shade[i, c]
    for i in range(len(openness)):
        if openness[i] < 1:  # only the sky's part of the light is dimmed
            for c in range(3):
                sky = np.float32(in_shade[i, c]) ** 2
                colour[i, c] = np.sqrt(
                    max(np.float32(colour[i, c]) ** 2 - sky * (1 - openness[i]), 0)
                )
    for k, i in enumerate(layer.pixel.view(np.uint32)):
        depth_m[i], mask[i] = layer.range_m[k] * directions[i, 0], row[layer.actor[k]]
        for c in range(3):
            colour[i, c] = layer.colour[k, c]
