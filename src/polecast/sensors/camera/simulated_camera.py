"""Simulates a camera on a pole, which turns the actors of one instant into a labelled image."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.frame import CameraFrame
from polecast.core.geometry.pose import invert
from polecast.core.raycasting.lanes import (
    LANES,
    convert,
    load,
    lowest_bit,
    mask_of,
    maximum,
    splat,
    sqrt,
    store,
    where,
)
from polecast.scenarios.actors import Actors
from polecast.scenarios.units import Camera, Unit
from polecast.sensors.background import StaticScene, cast_background
from polecast.sensors.camera.packets import Packets, as_bits, pixel_packets
from polecast.sensors.camera.painter import ActorLayer, Background, Painter, outline
from polecast.sensors.camera.shading import daylight, shade, static_surfaces, unpacked
from polecast.sensors.scene import SensorScene, distance_m

_OFF_SURFACE_M = 0.02


class _Street(NamedTuple):
    """The static scene in P packets, with its (P, 16) packed colours as it is and in the shade."""

    background: Background
    colour: np.ndarray
    in_shade: np.ndarray


class SimulatedCamera:
    """A fixed camera whose static background is cast and shaded once."""

    def __init__(self, scene: SensorScene, unit: Unit, sensor: Camera) -> None:
        self.scene, self.unit, self.sensor, self.lens = scene, unit, sensor, sensor.lens()
        self.world_from_mount = unit.world_from_mount(sensor)
        light, self._packets = daylight(scene.scenario.weather), pixel_packets(self.lens)
        self._painter = Painter(scene.shapes.cache, light, self.world_from_mount, sensor.range_m[0])
        self._street = street = self._render_street(self._packets, scene.scenes(unit, sensor))
        pixel, count = self._packets.pixel, self.lens.width * self.lens.height
        # Lanes with no ray land on a spare pixel at the end.
        colour, depth_m = np.zeros((count + 1, 3), np.uint8), np.full(count + 1, np.inf, np.float32)
        colour[pixel] = unpacked(street.colour)
        depth_m[pixel] = street.background.hiding_m * np.abs(self._packets.directions[:, 0]).clip(
            1e-9
        )
        self._colour, self._depth_m = colour[:-1], depth_m[:-1]

    def _render_street(self, packets: Packets, scenes: list[StaticScene]) -> _Street:
        light, pose = self._painter.light, np.ascontiguousarray(self.world_from_mount)
        directions = packets.directions.swapaxes(1, 2).reshape(-1, 3)
        directions[packets.pixel.ravel() < 0] = 1, 0, 0
        normal = np.zeros_like(directions)
        seen = cast_background(scenes, pose, directions, normal)
        seen.range_m[packets.pixel.ravel() < 0] = np.inf
        points_m = (
            directions @ pose[:3, :3].T.astype(np.float32) * seen.range_m.clip(0, 1e6)[:, None]
        )
        is_lit = (normal @ light.to_sun.astype(np.float32) > 0) & (light.sun > 0)
        for static in scenes:
            if static.caster:
                lit = np.flatnonzero(is_lit)
                origins = points_m[lit] + _OFF_SURFACE_M * normal[lit]
                origins += (pose[:3, 3] - static.near_m).astype(np.float32)
                to_sun = np.tile(light.to_sun.astype(np.float32), (len(lit), 1))
                is_lit[lit] = static.caster.cast(origins, to_sun)[1] < 0
        surfaces = static_surfaces(
            points_m + pose[:3, 3], seen.range_m, normal, seen.material, seen.colour
        )
        range_m, sunlit = seen.range_m.reshape(-1, LANES), as_bits(is_lit.reshape(-1, LANES))
        colour, in_shade = (
            shade(light, pose, (packets.directions, range_m), np.arange(len(bits)), surfaces, bits)
            for bits in (sunlit, 0 * sunlit)
        )
        return _Street(Background(range_m, range_m, sunlit, self.scene.site), colour, in_shade)

    def scan(self, actors: Actors, index: int, start_ns: int = 0) -> CameraFrame:
        """Render image `index` of a sequence that starts at `start_ns`, given its actors."""
        packets, street = self._packets, self._street
        distances_m = distance_m(actors.boxes.transformed(invert(self.world_from_mount)))
        actors = actors[distances_m <= self.sensor.range_m[1]]
        layer = self._painter.paint(packets, street.background, actors)
        colour, depth_m = self._colour.copy(), self._depth_m.copy()
        _compose(colour, packets.pixel, layer, street.colour, street.in_shade)

        # Whatever would show if nothing hid it is labelled.
        alone, mask = layer.seen.alone, np.zeros(len(depth_m), np.uint16)
        pixel, owner = _mark(depth_m, mask, packets, layer, np.cumsum(alone > 0))
        boxes_px, pixel_counts = outline(pixel, owner, len(actors), self.lens.width)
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
            start_ns + self.scene.scenario.frame_time_ns(index, self.sensor),
            pose,
            self.lens,
            colour.reshape(*shape, 3),
            labels[alone > 0],
            boxes_px[alone > 0],
            depth_m.reshape(shape),
            mask.reshape(shape),
        )


@njit(cache=True, nogil=True)
def _compose(
    image: np.ndarray,
    pixel: np.ndarray,
    layer: ActorLayer,
    colour: np.ndarray,
    in_shade: np.ndarray,
) -> None:
    """Draw the actors and their shadows over a flat image of the street."""
    on_actor, k, lanes = layer.seen.on_actor, 0, np.empty(LANES, np.int32)
    for p in range(len(pixel)):
        if not (on_actor[p] or layer.shadowed[p] or layer.is_darkened[p]):
            continue
        unlit = load(in_shade, p * LANES)
        packed = where(mask_of(layer.shadowed[p]), unlit, load(colour, p * LANES))
        if layer.is_darkened[p]:  # only the sky's part of the light is dimmed
            hidden, dimmed = 1 - load(layer.openness, p * LANES), splat(np.int32(0))
            for shift in (0, 8, 16):
                level = convert(packed >> shift & 255, np.float32)
                sky = convert(unlit >> shift & 255, np.float32)
                level = sqrt(maximum(level * level - sky * sky * hidden, 0))
                dimmed = dimmed + convert(level, np.int32) * (1 << shift)
            packed = dimmed
        if on_actor[p]:
            packed = where(mask_of(on_actor[p]), load(layer.colour, k * LANES), packed)
            k += 1
        store(lanes, 0, packed)
        for lane in range(LANES):
            if pixel[p, lane] >= 0:
                i, value = np.uint32(pixel[p, lane]), lanes[lane]
                image[i, 0], image[i, 1], image[i, 2] = value & 255, value >> 8 & 255, value >> 16


@njit(cache=True, nogil=True)
def _mark(
    depth_m: np.ndarray, mask: np.ndarray, packets: Packets, layer: ActorLayer, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Write the actors' depth and mask, and return the pixels that show them, and which."""
    seen, count = layer.seen, np.uint64(0)
    pixel, owner = np.empty(layer.colour.size, np.int32), np.empty(layer.colour.size, np.int32)
    for p in layer.chosen.view(np.uint64):
        left = np.int64(seen.on_actor[p])
        while left:
            lane = np.uint64(lowest_bit(left))
            left &= left - 1
            i, a = np.uint32(packets.pixel[p, lane]), np.uint32(seen.actor[p, lane])
            depth_m[i] = seen.range_m[p, lane] * abs(packets.directions[p, 0, lane])
            mask[i], pixel[count], owner[count] = row[a], i, a
            count += np.uint64(1)
    return pixel[:count], owner[:count]
