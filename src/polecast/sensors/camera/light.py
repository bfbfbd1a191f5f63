"""The light of a scene: the sun, the sky, the haze, and the surroundings that surfaces mirror."""

import functools
from typing import NamedTuple

import numpy as np

from polecast.scenarios.schema import Weather

LINEAR = ((np.arange(256) / 255) ** 2.2).astype(np.float32)  # from a pixel's value to light
# The sky's colour at the horizon, and how much less it is high up on a sunny day.
HORIZON, ZENITH_DROP = np.array([(0.68, 0.73, 0.8), (0.5, 0.35, 0.02)], np.float32)
ENVIRONMENT_SIDE = 256
_CLEAR_AIR_M = 6000.0
_BRIGHTEST = 4.0  # the sky is brighter than a picture shows, which is why glass mirrors it
_TINTS = {"day": (1, 1, 1), "dusk": (0.42, 0.33, 0.36), "night": (0.045, 0.05, 0.075)}


class Light(NamedTuple):
    """All values are linear, and 1 lights a white surface to white."""

    to_sun: np.ndarray  # (3,) in the world
    sun: float  # 0 is overcast
    ambient: float
    haze_per_m: float
    tint: np.ndarray  # (3,) float32 share of the daylight that is left, by colour
    lamps: float  # 1 if vehicles have their lamps on, else 0
    environment: np.ndarray  # from `packed_environment`
    brightest: float = _BRIGHTEST
    from_above: float = 0.32  # how much less of the ambient light a wall gets than a roof


def daylight(weather: Weather) -> Light:
    """Return the light in this weather. Rain, fog, dusk and night hide the sun."""
    up, around = np.radians([weather.sun_elevation_deg, weather.sun_azimuth_deg])
    is_day = weather.time_of_day in (None, "day")
    is_clear = (
        is_day and weather.sunshine and not (weather.rain_mm_per_h or weather.fog_visibility_m)
    )
    return Light(
        np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]),
        0.95 * is_clear,
        0.55 if is_clear else 1.0,
        np.log(20) / (weather.fog_visibility_m or _CLEAR_AIR_M),
        np.array(_TINTS[weather.time_of_day or "day"], np.float32),
        float(not is_day),
        _street_environment(is_clear),
    )


@functools.cache
def environment_directions() -> np.ndarray:
    """Return the (2, S, S, 3) world directions of an environment map: above, and then below.

    It is a dual paraboloid map (Heidrich and Seidel, 1998), whose lookup needs no angle.
    """
    steps = (np.arange(ENVIRONMENT_SIDE) + 0.5 - ENVIRONMENT_SIDE / 2) * 2 / (ENVIRONMENT_SIDE - 1)
    x, y = np.meshgrid(steps, steps)
    above = np.dstack([2 * x, 2 * y, 1 - x**2 - y**2]) / (1 + x**2 + y**2)[..., None]
    return np.stack([above, above * (1, 1, -1)])


def packed_environment(light: np.ndarray) -> np.ndarray:
    """Pack the (2, S, S, 3) linear light from `environment_directions` for a `Light`."""
    levels = np.round(255 * np.sqrt(np.clip(light / _BRIGHTEST, 0, 1))).astype(np.int32)
    return levels @ np.array([1, 1 << 8, 1 << 16], np.int32)


def sky_light(directions: np.ndarray, is_clear: bool) -> np.ndarray:
    """Return the light of a sky with some clouds, from (..., 3) directions above the horizon."""
    rise = np.abs(directions[..., 2:])
    x, y = np.moveaxis(directions[..., :2] / (rise + 0.35), -1, 0)
    waves = np.random.default_rng(0).normal(size=(12, 3)) * np.geomspace(1.5, 9, 12)[:, None]
    noise = sum(np.sin(a * x + b * y + 9 * c) / np.hypot(np.hypot(a, b), 2) for a, b, c in waves)
    cloud = np.clip(0.25 + 1.5 * noise, 0, 1)[..., None]
    if not is_clear:
        return HORIZON.mean() * (1.9 + rise + 0.8 * cloud) * (0.97, 1, 1.05)
    return 2.6 * ((HORIZON - ZENITH_DROP * np.minimum(2.2 * rise, 1)) * (1 - cloud) + cloud)


@functools.cache
def _street_environment(is_clear: bool) -> np.ndarray:
    """The sky, over a ring of buildings and trees, over a road."""
    directions = environment_directions()
    rise, around = directions[..., 2], np.arctan2(directions[..., 1], directions[..., 0])
    rng, block = np.random.default_rng(0), ((around / np.pi + 1) * 12).astype(int) % 24
    walls = rng.uniform(0.15, 0.6, (24, 1)) * rng.choice([(1, 0.9, 0.75), (0.35, 0.55, 0.25)], 24)
    is_wall = (rise > -0.04) & (rise < rng.uniform(0.02, 0.3, 24)[block])
    road = (0.12 + 0.25 * np.exp(6 * np.minimum(rise, 0)))[..., None] * (1, 1, 1.04)
    light = np.where((rise > 0)[..., None], sky_light(directions, is_clear), road)
    light = np.where(is_wall[..., None], walls[block], light)
    for axis in (1, 2, 1, 2):  # a texel is read whole, so sharp edges would show as steps
        light = np.mean([np.roll(light, step, axis) for step in range(-2, 3)], axis=0)
    return packed_environment(light)
