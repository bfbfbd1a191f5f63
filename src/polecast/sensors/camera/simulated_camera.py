"""Simulates a camera on a pole, which turns the actors of one instant into a labelled image."""

from dataclasses import replace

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
from polecast.scenarios.sensors import Camera
from polecast.scenarios.units import Unit
from polecast.sensors.camera.antialiasing import edge_bits, write_means
from polecast.sensors.camera.light import daylight
from polecast.sensors.camera.packets import (
    Packets,
    as_bits,
    of_parents,
    pixel_packets,
    supersampled,
)
from polecast.sensors.camera.painter import ActorLayer, Painter, outline
from polecast.sensors.camera.street import Street, render_street
from polecast.sensors.scene import SensorScene, distance_m


class SimulatedCamera:
    """A fixed camera whose static background is cast and shaded once.

    Depth and masks come from the ray through each pixel's middle. At an edge, the colour is the
    mean of four more rays.
    """

    def __init__(self, scene: SensorScene, unit: Unit, sensor: Camera) -> None:
        self.scene, self.unit, self.sensor, self.lens = scene, unit, sensor, sensor.lens()
        self.world_from_mount = pose = unit.world_from_mount(sensor)
        light, scenes = daylight(scene.scenario.weather), scene.scenes(unit, sensor)
        self._painter = Painter(scene.looks, light, pose, sensor.range_m[0])
        self._packets = packets = pixel_packets(self.lens)
        street = render_street(packets, scenes, pose, light)
        self._ray_of_pixel = self._image(np.arange(packets.pixel.size, dtype=np.int32), -1)
        # A fisheye's depth is along its rays, since z is zero or negative at the rim.
        forward = 1 if self.lens.is_fisheye else np.abs(packets.directions[:, 0]).clip(1e-9)
        self._depth_m = self._image(street.background.hiding_m * forward, np.inf)
        self._colour, in_shade = self._image(street.colour, 0), self._image(street.in_shade, 0)
        samples = self._at_edges(self._colour, as_bits(packets.pixel >= 0))[0]
        fine = render_street(samples, scenes, pose, light)
        write_means(self._colour, samples.pixel, fine.colour)
        write_means(in_shade, samples.pixel, fine.in_shade)
        self._street = Street(street.background, *map(packets.from_image, (self._colour, in_shade)))

    def _image(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        """Return a flat image of the rays' values. A lane with no ray lands on a spare pixel."""
        image = np.full(self.lens.width * self.lens.height + 1, elsewhere, values.dtype)
        image[self._packets.pixel.ravel()] = values.ravel()
        return image[:-1]

    def _at_edges(self, image: np.ndarray, changed: np.ndarray) -> tuple[Packets, np.ndarray]:
        pixel = self._packets.pixel
        return supersampled(
            self._packets, edge_bits(image, self.lens.width, pixel, self._ray_of_pixel, changed)
        )

    def scan(self, actors: Actors, index: int, start_ns: int = 0) -> CameraFrame:
        """Render image `index` of a sequence that starts at `start_ns`, given its actors."""
        packets, street = self._packets, self._street
        distances_m = distance_m(actors.boxes.transformed(invert(self.world_from_mount)))
        actors = actors[distances_m <= self.sensor.range_m[1]]
        layer = self._painter.paint(packets, street.background, actors)
        colour, depth_m = self._colour.copy(), self._depth_m.copy()
        _compose(colour, packets.pixel, layer, street.colour, street.in_shade)
        samples, parent = self._at_edges(colour, layer.seen.on_actor | layer.shadowed)
        fine = self._painter.paint(samples, street.background.behind(parent), actors)
        under, in_shade = of_parents(street.colour, parent), of_parents(street.in_shade, parent)
        places = np.arange(parent.size, dtype=np.int32).reshape(-1, LANES)
        _compose(under.ravel(), places, fine, under, in_shade)
        write_means(colour, samples.pixel, under)

        # Whatever would show if nothing hid it is labelled.
        alone, mask = layer.seen.alone, np.zeros(len(depth_m), np.uint16)
        pixel, owner = _mark(
            depth_m, mask, packets, layer, np.cumsum(alone > 0), self.lens.is_fisheye
        )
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
            _as_rgb(colour).reshape(*shape, 3),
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
    """Draw the actors and their shadows over a flat image of the street, in packed colours."""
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
                image[np.uint32(pixel[p, lane])] = lanes[lane]


@njit(cache=True, nogil=True)
def _as_rgb(packed: np.ndarray) -> np.ndarray:
    channels, out = packed.view(np.uint8), np.empty(3 * len(packed), np.uint8)
    for i in range(len(packed)):
        for c in range(3):
            out[3 * i + c] = channels[4 * i + c]
    return out


@njit(cache=True, nogil=True)
def _mark(
    depth_m: np.ndarray,
    mask: np.ndarray,
    packets: Packets,
    layer: ActorLayer,
    row: np.ndarray,
    is_along_ray: bool,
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
            forward = np.float32(1) if is_along_ray else abs(packets.directions[p, 0, lane])
            depth_m[i] = seen.range_m[p, lane] * forward
            mask[i], pixel[count], owner[count] = row[a], i, a
            count += np.uint64(1)
    return pixel[:count], owner[:count]
