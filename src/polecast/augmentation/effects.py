"""Applies weather and night effects, which compute new colours from an image and its depth."""

import functools
import math
from collections.abc import Callable, Sequence
from importlib.metadata import entry_points

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from polecast.core.errors import PolecastError
from polecast.core.frame import CameraFrame
from polecast.core.geometry.lens import depth_of
from polecast.core.geometry.pose import invert, transform_points
from polecast.core.names import match_name

Effect = Callable[[CameraFrame, np.random.Generator], np.ndarray]
_LIT = ("car", "van", "truck", "bus", "motorcycle")
_LAMP_HEIGHT_M, _FAR_M = 0.7, 250.0


def _depth_m(frame: CameraFrame) -> np.ndarray:
    assert frame.depth_m is not None
    return np.minimum(frame.depth_m, _FAR_M)


def fog(frame: CameraFrame, rng: np.random.Generator, visibility_m: float = 150.0) -> np.ndarray:
    """Add fog by Koschmieder's law: 5% of the contrast is left at `visibility_m`."""
    clear = np.exp(-np.log(20) / visibility_m * _depth_m(frame))
    clear = np.where(
        np.asarray(frame.mask), clear, ndimage.gaussian_filter(clear, frame.lens.width / 200)
    )[..., None]
    return frame.colour * clear + np.array([198, 202, 206]) * (1 - clear)


def rain(frame: CameraFrame, rng: np.random.Generator, mm_per_h: float = 20.0) -> np.ndarray:
    """Add dull light, mist and rain streaks."""
    colour = 0.55 * frame.colour + 0.25 * frame.colour.mean(axis=2, keepdims=True)
    clear = ndimage.gaussian_filter(np.exp(-5e-4 * mm_per_h**0.67 * _depth_m(frame)), 8)[..., None]
    colour = ndimage.gaussian_filter(colour * clear + 150 * (1 - clear), (0.7, 0.7, 0))
    streaks, slant = Image.new("L", frame.lens.size), rng.normal(0, 0.15)
    draw = ImageDraw.Draw(streaks)
    for x, y, nearness in rng.random((int(150 * min(mm_per_h, 300)), 3)):
        u = x * frame.lens.width
        v = y * frame.lens.height
        length = frame.lens.height * (0.01 + 0.05 * nearness**3)
        draw.line(
            [u, v, u + slant * length, v + length], int(50 + 80 * nearness), 1 + (nearness > 0.9)
        )
    alpha = ndimage.gaussian_filter(np.asarray(streaks) / 255, 0.8)[..., None]
    return colour * (1 - alpha) + 215 * alpha


def night(frame: CameraFrame, rng: np.random.Generator, brightness: float = 0.2) -> np.ndarray:
    """Darken the image, and add noise and the vehicles' lamps with their pools of light."""
    lens, depth_m = frame.lens, _depth_m(frame)
    rays = lens.rays(lens.pixel_grid(4))
    xyz_m = rays * (depth_m[2::4, 2::4] / depth_of(lens, rays))[..., None]
    pools, lamps = np.zeros(xyz_m.shape[:2]), Image.new("RGB", lens.size)
    boxes = frame.labels[np.isin(frame.labels.class_name, _LIT)] if frame.labels else ()
    for box in (boxes[k] for k in range(len(boxes))):
        pose, (length, width, height) = np.eye(4), box.size_m[0]
        pose[:3, :3], pose[:3, 3] = box.rotations()[0], box.centre_m[0]
        x, y, z = np.moveaxis(
            transform_points(invert(pose), xyz_m) - (length / 2, 0, -height / 2), 2, 0
        )
        pools += np.nan_to_num(
            np.exp(-((y / (0.7 + 0.22 * x.clip(0))) ** 2) - x.clip(0) / 9 - z.clip(0))
            * (x - 0.3).clip(0, 1.5)
        )
        for end, tint in ((1, (255, 244, 215)), (-1, (255, 30, 20))):
            for side in (-0.36, 0.36) if width > 1.2 else (0,):
                lamp_m = transform_points(
                    pose, np.array([end * length / 2, side * width, _LAMP_HEIGHT_M - height / 2])
                )
                at, lamp_depth_m = lens.project(lamp_m), float(depth_of(lens, lamp_m))
                radius = 0.11 * lens.K[0, 0] / max(lamp_depth_m, 1) + 1
                if (
                    lens.holds(at)
                    and end * pose[:3, 0] @ lamp_m < 0
                    and depth_m[round(at[1]), round(at[0])] > lamp_depth_m - 1.5
                ):
                    ImageDraw.Draw(lamps).ellipse([*(at - radius), *(at + radius)], tint)
    pools = np.asarray(
        Image.fromarray(pools.astype(np.float32)).resize(lens.size, Image.Resampling.BILINEAR)
    )
    fading = ndimage.gaussian_filter(np.exp(-depth_m / 120), lens.width / 100)
    light = 1.4 * brightness * fading[..., None] * (0.9, 0.95, 1.15) + np.tanh(pools)[..., None] * (
        1,
        0.95,
        0.8,
    )
    glow = np.asarray(lamps, np.float32)
    glow = ndimage.gaussian_filter(glow, (1.2, 1.2, 0)) + 1.5 * ndimage.gaussian_filter(
        glow, (9, 9, 0)
    )
    return frame.colour * light + glow + rng.normal(0, 2.5, frame.colour.shape)


_BUILT_IN = {"night": night, "rain": rain, "fog": fog}


def find_effects(given: Sequence[str | Effect]) -> list[Effect]:
    """Resolve names to built-in effects or `polecast.effects` entry points. Keep functions."""
    installed = entry_points(group="polecast.effects")

    def find(text: str) -> Effect:
        name, _, amount = text.partition("=")
        name = match_name(name, [*_BUILT_IN, *sorted(installed.names)], "effect")
        effect: Callable[..., np.ndarray] = _BUILT_IN.get(name) or installed[name].load()
        try:
            if amount and not 0 < float(amount) < math.inf:
                raise ValueError
        except ValueError:
            raise PolecastError(f"--effect {text}: give a number above 0, as in fog=80.") from None
        return functools.partial(_with_amount, effect, float(amount)) if amount else effect

    return [find(one) if isinstance(one, str) else one for one in given]


def _with_amount(
    effect: Callable[..., np.ndarray], amount: float, frame: CameraFrame, rng: np.random.Generator
) -> np.ndarray:
    return effect(frame, rng, amount)
