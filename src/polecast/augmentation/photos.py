"""Composites rendered actors into a photograph, behind the real objects that occlude them."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy import ndimage

from polecast.augmentation.effects import Effect
from polecast.augmentation.estimators import Estimator, metric_depth_m, spread
from polecast.augmentation.occluders import Occluders, find_occluders
from polecast.augmentation.photo_style import blend, measure_photo_style
from polecast.augmentation.recorded_site import RecordedInstant
from polecast.core.errors import PolecastError
from polecast.core.frame import CameraFrame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.height_map import HeightMap
from polecast.scenarios.actors import Actors
from polecast.sensors.camera.light import Light
from polecast.sensors.camera.looks import LookBook
from polecast.sensors.camera.packets import (
    SAMPLES,
    Packets,
    as_bits,
    as_flags,
    pixel_packets,
    pixel_rays,
    supersampled,
)
from polecast.sensors.camera.painter import Background, Painter, outline
from polecast.sensors.camera.shading import unpacked
from polecast.sensors.foreground import ShapeCasters

log = logging.getLogger(__name__)
_IN_SHADOW = 0.66  # of the light, where the sun is hidden
_ROAD_WITHIN_M, _NEAR_M = 60.0, 0.1


@dataclass(frozen=True, eq=False)
class PhotoCompositor:
    """The shapes, light, estimators and effects that all of a dataset's images share."""

    shapes: ShapeCasters
    looks: LookBook
    ground: HeightMap
    light: Light
    masks: Estimator | None
    depths: Estimator | None
    effects: Sequence[Effect]

    def insert(
        self,
        photo: CameraFrame,
        names: list[str],
        site_from_camera: np.ndarray,
        instant: RecordedInstant,
        actors: Actors,
        rng: np.random.Generator,
    ) -> CameraFrame:
        """Return the photograph with the actors, given in the site's frame, and with new labels.

        `names` are the file stems under which the user's mask and depth map are looked up.
        """
        lens, rays, shape = photo.lens, pixel_rays(photo.lens), photo.colour.shape[:2]
        mount, wanted = site_from_camera @ invert(MOUNT_FROM_CAMERA), np.zeros(shape, bool)
        boxes = actors.boxes.transformed(invert(mount))
        wanted.flat[self.shapes.cast(rays, boxes, actors.shape, actors.colour).ray] = True
        real = find_occluders(photo.colour, lens, site_from_camera, instant, self.shapes, wanted)
        if self.masks or self.depths:
            real = self._user_occluders(real, photo, names, site_from_camera, instant)
        ground_m = _ground_range_m(self.ground, lens, site_from_camera.round(4).tobytes())
        hiding_m, surface_m = real.range_m.ravel(), np.minimum(real.range_m, ground_m).ravel()
        packets = pixel_packets(lens)
        surfaces_m = packets.from_image(surface_m)
        background = Background(
            packets.from_image(hiding_m), surfaces_m, as_bits(surfaces_m < np.inf)
        )
        painter = Painter(self.looks, self.light, mount, _NEAR_M)
        layer = painter.paint(packets, background, actors)
        seen, has_ray = layer.seen, packets.pixel >= 0
        on_actor = as_flags(seen.on_actor)
        pixel, light = packets.pixel[on_actor], np.ones(len(hiding_m), np.float32)
        is_darkened = layer.is_darkened[:, None] & has_ray & np.isinf(background.hiding_m)
        light[packets.pixel[is_darkened]] = layer.openness[is_darkened] ** (1 / 1.6)
        light[packets.pixel[as_flags(layer.shadowed) & has_ray]] *= _IN_SHADOW
        style = measure_photo_style(
            photo.colour, np.isinf(real.range_m) & (ground_m < _ROAD_WITHIN_M)
        )
        is_near = ndimage.maximum_filter(wanted, 3).ravel()
        rendered = _supersample(
            painter, packets, background, actors, packets.from_image(is_near) & has_ray
        )
        colour = blend(photo.colour, *rendered, light.reshape(shape), style, rng)

        row = real.row.flatten()
        in_view = np.append(np.isin(np.arange(len(instant.boxes)), row), seen.alone > 0)
        row[pixel] = len(instant.boxes) + seen.actor[on_actor]
        surface_m[pixel] = seen.range_m[on_actor]
        boxes_px, pixel_counts = outline(
            np.flatnonzero(row >= 0), row[row >= 0], len(in_view), lens.width
        )
        visibility = pixel_counts / np.append(
            np.full(len(instant.boxes), np.nan), seen.alone.clip(1)
        )
        labels = Boxes.concatenate([instant.boxes, actors.boxes]).transformed(
            invert(site_from_camera)
        )
        frame = replace(
            photo,
            colour=colour,
            labels=replace(labels, points=pixel_counts, visibility=visibility)[in_view],
            boxes_px=boxes_px[in_view],
            depth_m=(surface_m * np.abs(rays.directions[:, 0])).reshape(shape),
            mask=np.append(np.cumsum(in_view), 0)[row].astype(np.uint16).reshape(shape),
            encoded=None,
        )
        for effect in self.effects:
            colour = np.asarray(effect(frame, rng))
            if colour.shape != photo.colour.shape:
                raise PolecastError(
                    f"an effect gave an array of {colour.shape}. It must give {photo.colour.shape}."
                )
            frame = replace(
                frame, colour=np.nan_to_num(colour).round().clip(0, 255).astype(np.uint8)
            )
        return replace(frame, depth_m=None)  # an estimate, which must not pass for a measurement

    def _user_occluders(
        self,
        found: Occluders,
        photo: CameraFrame,
        names: list[str],
        site_from_camera: np.ndarray,
        instant: RecordedInstant,
    ) -> Occluders:
        """Replace the built-in estimates by the user's masks and depths."""
        lens = photo.lens
        is_object, shown = found.row >= 0, np.flatnonzero(found.row >= 0)
        boxes_px, _ = outline(shown, found.row.ravel()[shown], len(instant.boxes), lens.width)
        boxes_px = boxes_px[np.isfinite(boxes_px).all(axis=1)]
        foreground = (
            self.masks(photo, names, boxes_px) > 0 if self.masks else np.isfinite(found.range_m)
        )
        range_m = None
        if self.depths:
            seen_m = transform_points(invert(site_from_camera), np.concatenate(instant.standing_m))
            pixels = lens.project(seen_m)
            seen_m = seen_m[lens.holds(pixels)]
            pixels = pixels[lens.holds(pixels)].round().astype(int).clip(0)
            on = foreground[pixels[:, 1], pixels[:, 0]]
            depth_m = metric_depth_m(self.depths(photo, names, boxes_px), pixels[on], seen_m[on, 2])
            if depth_m is None:
                log.warning(
                    "%s: too few returns to scale its depth, so the boxes give it.", names[0]
                )
            else:
                range_m = depth_m / np.abs(pixel_rays(lens).directions[:, 0]).reshape(depth_m.shape)
        if range_m is None:
            range_m = spread(
                np.where(is_object, found.range_m, np.inf) if is_object.any() else found.range_m
            )
        static_m = np.where(is_object, np.inf, found.range_m)
        range_m = np.where(
            foreground, range_m if self.depths else np.minimum(range_m, static_m), static_m
        )
        return Occluders(range_m.astype(np.float32), np.where(foreground, found.row, -1))


def _supersample(
    painter: Painter, packets: Packets, background: Background, actors: Actors, flags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flagged pixels that show an actor, and their (N, 4) colour and coverage."""
    samples, parent = supersampled(packets, as_bits(flags))
    layer = painter.paint(samples, background.behind(parent), actors)
    on_actor = as_flags(layer.seen.on_actor[layer.chosen]).reshape(-1, SAMPLES, 1)
    squares = unpacked(layer.colour).reshape(-1, SAMPLES, 3).astype(np.float32) ** 2
    counts = on_actor.sum(axis=1)
    means = np.sqrt((squares * on_actor).sum(axis=1) / counts.clip(1))
    shows, pixel = counts[:, 0] > 0, samples.pixel[layer.chosen].ravel()[::SAMPLES]
    return pixel[shows], np.hstack([means, counts / SAMPLES])[shows]


@functools.lru_cache(maxsize=8)
def _ground_range_m(ground: HeightMap, lens: Lens, site_from_camera: bytes) -> np.ndarray:
    """Return the (H, W) range to the ground, whose height is looked up at every 16th pixel."""
    pose = np.frombuffer(site_from_camera).reshape(4, 4)
    directions = (
        np.nan_to_num(lens.unproject(lens.pixel_grid(min(16, *lens.size)))).reshape(-1, 3)
        @ pose[:3, :3].T
    )
    z_m = np.zeros(len(directions))
    for _ in range(3):
        steps = (z_m - pose[2, 3]) / np.minimum(directions[:, 2], -0.02)
        z_m = (z_m + ground.z_m(pose[:2, 3] + directions[:, :2] * steps[:, None])) / 2
    coarse = z_m.reshape(lens.pixel_grid(min(16, *lens.size)).shape[:2]).astype(np.float32)
    z_m = np.asarray(Image.fromarray(coarse).resize(lens.size, Image.Resampling.BILINEAR))
    falls = -(pixel_rays(lens).directions @ MOUNT_FROM_CAMERA[:3, :3] @ pose[2, :3]).reshape(
        z_m.shape
    )
    return np.where(falls > 1e-3, (pose[2, 3] - z_m) / falls.clip(1e-3), np.inf).astype(np.float32)
