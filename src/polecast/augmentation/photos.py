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
from polecast.augmentation.ground_light import light_left, sky_openness, sunlit_share
from polecast.augmentation.occluders import Occluders, find_occluders
from polecast.augmentation.photo_light import photo_light
from polecast.augmentation.photo_style import blend, measure_photo_style
from polecast.augmentation.recorded_site import RecordedInstant
from polecast.augmentation.sun import Sun
from polecast.core.errors import PolecastError
from polecast.core.frame import CameraFrame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens, depth_of
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.height_map import HeightMap
from polecast.scenarios.actors import Actors
from polecast.sensors.camera.light import LINEAR
from polecast.sensors.camera.looks import LookBook
from polecast.sensors.camera.packets import (
    SAMPLES,
    Packets,
    as_bits,
    as_flags,
    pixel_directions,
    pixel_packets,
    pixel_rays,
    supersampled,
)
from polecast.sensors.camera.painter import Background, Painter, outline
from polecast.sensors.camera.shading import unpacked
from polecast.sensors.foreground import ShapeCasters

log = logging.getLogger(__name__)
_ROAD_WITHIN_M, _NEAR_M = 60.0, 0.1


@dataclass(frozen=True, eq=False)
class PhotoCompositor:
    """The shapes, estimators, effects and sun that a stretch of a dataset's images share."""

    shapes: ShapeCasters
    looks: LookBook
    ground: HeightMap
    masks: Estimator | None
    depths: Estimator | None
    effects: Sequence[Effect]
    sun: Sun | None = None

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
        is_ground = np.isinf(real.range_m) & np.isfinite(ground_m)
        is_road = is_ground & (ground_m < _ROAD_WITHIN_M)
        style = measure_photo_style(photo.colour, is_road)
        light = photo_light(photo, site_from_camera, style, self.sun)
        painter = Painter(self.looks, light, mount, _NEAR_M)
        layer = painter.paint(packets, background, actors)
        seen, has_ray = layer.seen, packets.pixel >= 0
        on_actor = as_flags(seen.on_actor)
        pixel = packets.pixel[on_actor]

        is_near = packets.from_image(ndimage.maximum_filter(wanted, 3).ravel()) & has_ray
        samples, parent = supersampled(packets, as_bits(is_near))
        behind = background.behind(parent)
        covered, rendered, cover, owner = _render(painter, samples, behind, actors)
        sunlit, is_shadowed = np.ones(len(hiding_m), np.float32), np.zeros(len(hiding_m), bool)
        is_shadowed[packets.pixel[as_flags(layer.shadowed) & has_ray]] = True
        # The ground shows in part of each pixel on an actor's outline.
        is_shadowed[pixel] = ndimage.maximum_filter(is_shadowed.reshape(shape), 3).ravel()[pixel]
        ground = np.flatnonzero(is_ground)
        ground_xyz_m = transform_points(
            mount, rays.directions[ground] * ground_m.ravel()[ground, None]
        ).astype(np.float32)
        if self.sun:
            sunlit = sunlit_share(photo.colour, is_road, style, self.sun).ravel()
            shade = painter._replace(light=light._replace(sun=0.0))
            in_shade = _render(shade, samples, behind, actors)[1]
            in_sun = _share_in_sun(actors.boxes, self.sun, ground_xyz_m[::5], sunlit[ground[::5]])
            rendered = _mixed(rendered, in_shade, in_sun[owner], self.sun)
        openness = np.ones(len(hiding_m), np.float32)
        openness[ground] = sky_openness(actors.boxes, ground_xyz_m) ** style.contrast
        shadow = is_shadowed.astype(np.float32)
        if self.sun:  # the sun's disc gives a shadow a soft edge
            shadow = ndimage.uniform_filter(
                shadow.reshape(shape), lens.width // 800 * 2 + 1
            ).ravel()
        shaded = np.flatnonzero((shadow > 0.01) | (openness < 0.995))
        kept = light_left(openness[shaded], shadow[shaded], sunlit[shaded], self.sun)
        colour = blend(photo.colour, (covered, rendered, cover), (shaded, kept), style, rng)

        is_outside = _outside_image_circle(lens)
        row = np.where(is_outside, -1, real.row).ravel()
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
            depth_m=surface_m.reshape(shape) * _depth_per_range(lens),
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
        frame.colour[is_outside] = photo.colour[is_outside]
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
            relative = self.depths(photo, names, boxes_px)
            depth_m = metric_depth_m(relative, pixels[on], depth_of(lens, seen_m[on]))
            if depth_m is None:
                log.warning(
                    "%s: too few returns to scale its depth, so the boxes give it.", names[0]
                )
            else:
                range_m = depth_m / _depth_per_range(lens)
        if range_m is None:
            range_m = spread(
                np.where(is_object, found.range_m, np.inf) if is_object.any() else found.range_m
            )
        static_m = np.where(is_object, np.inf, found.range_m)
        range_m = np.where(
            foreground, range_m if self.depths else np.minimum(range_m, static_m), static_m
        )
        return Occluders(range_m.astype(np.float32), np.where(foreground, found.row, -1))


def _depth_per_range(lens: Lens) -> np.ndarray:
    """Return the (H, W) factor from a pixel's range to its depth."""
    directions = pixel_rays(lens).directions @ MOUNT_FROM_CAMERA[:3, :3].astype(np.float32)
    return np.abs(depth_of(lens, directions)).reshape(lens.height, lens.width)


@functools.lru_cache(maxsize=8)
def _outside_image_circle(lens: Lens) -> np.ndarray:
    if not lens.is_fisheye:
        return np.zeros((lens.height, lens.width), bool)
    return np.isnan(lens.rays(lens.pixel_grid())[..., 0])


def _render(
    painter: Painter, samples: Packets, background: Background, actors: Actors
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the supersampled pixels that show an actor, with their light, coverage and actor."""
    layer = painter.paint(samples, background, actors)
    on_actor = as_flags(layer.seen.on_actor[layer.chosen]).reshape(-1, SAMPLES)
    light = LINEAR[unpacked(layer.colour).reshape(-1, SAMPLES, 3)]
    counts = on_actor.sum(axis=1)
    means = (light * on_actor[..., None]).sum(axis=1) / counts.clip(1)[:, None]
    owner = np.where(on_actor, layer.seen.actor[layer.chosen].reshape(-1, SAMPLES), 0).max(axis=1)
    shows, pixel = counts > 0, samples.pixel[layer.chosen].ravel()[::SAMPLES]
    return pixel[shows], means[shows], counts[shows] / SAMPLES, owner[shows]


def _share_in_sun(boxes: Boxes, sun: Sun, ground_m: np.ndarray, sunlit: np.ndarray) -> np.ndarray:
    """Return how much of each actor the sun reaches: as much as of the ground in its shadow."""
    shares = np.ones(len(boxes))
    for k, (centre_m, size_m) in enumerate(zip(boxes.centre_m, boxes.size_m, strict=True)):
        shadow_m = centre_m - sun.direction * size_m[2] / 2 / sun.direction[2]
        is_near = np.hypot(*(ground_m - shadow_m)[:, :2].T) < max(size_m[:2].mean() / 2, 0.5)
        if is_near.any():
            shares[k] = sunlit[is_near].mean()
    return shares


def _mixed(in_sun: np.ndarray, in_shade: np.ndarray, share: np.ndarray, sun: Sun) -> np.ndarray:
    """Mix two renderings, with the sky's light and the sun's in the colours that shadows show."""
    sky = np.array(sun.shade)
    sky_tint, sun_tint = (np.sqrt(part / part.mean()) for part in (sky, 1 - sky))
    return in_shade * sky_tint + (in_sun - in_shade).clip(0) * sun_tint * share[:, None]


@functools.lru_cache(maxsize=8)
def _ground_range_m(ground: HeightMap, lens: Lens, site_from_camera: bytes) -> np.ndarray:
    """Return the (H, W) range to the ground, whose height is looked up at every 16th pixel."""
    pose = np.frombuffer(site_from_camera).reshape(4, 4)
    directions = (
        pixel_directions(lens, min(16, *lens.size)) @ MOUNT_FROM_CAMERA[:3, :3] @ pose[:3, :3].T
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
