"""Models a LiDAR's response to a surface: intensity, noise and the probability of a return.

docs/sensors.md states these formulas and their limits.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios import materials
from polecast.scenarios.schema import Weather
from polecast.scenarios.units import Lidar, LidarModel
from polecast.sensors.background import Surfaces

# The columns of the table that `echoes` returns, and of a digital twin's background.
RANGE, NOISE, INTENSITY, CHANCE = range(4)
# The columns, after RANGE, of the table that `reflections` returns.
SENT_BACK, ECHO_SHARE, LGSVL_INTENSITY = range(1, 4)

_WET_GROUND = [
    materials.Material.ASPHALT,
    materials.Material.CONCRETE,
    materials.Material.LANE_PAINT,
]
_ROUGHNESS = 0.15  # what a surface still sends back at grazing incidence
_DARK_TARGET = 0.1


class Response(NamedTuple):
    """The constants of one sensor's response in one weather."""

    reflectivity: np.ndarray  # by material; NaN takes it from the colour
    echo_share: np.ndarray  # by material
    metallic: np.ndarray  # by material
    reach_m: tuple[float, float]
    dark_range_m: float
    range_noise_m: float
    lost_share: float
    extinction_per_m: float
    lgsvl_intensity: bool
    ideal: bool


def response(sensor: Lidar, model: LidarModel, weather: Weather) -> Response:
    """Return the response of a scenario's LiDAR in this weather."""
    physical = physical_response(model, weather, sensor.lost_share)
    return physical._replace(lgsvl_intensity=sensor.intensity == "lgsvl", ideal=sensor.ideal)


def physical_response(model: LidarModel, weather: Weather, lost_share: float) -> Response:
    """Return the response of a LiDAR model, with noise, lost returns and physical intensity."""
    # Rain: 1.076 R^0.67 dB/km. Fog: visibility is where 5% of the light is left.
    extinction = 1.076 * weather.rain_mm_per_h**0.67 * np.log(10) / 10 / 1000
    extinction += np.log(20) / (weather.fog_visibility_m or np.inf)
    reflectivity = materials.REFLECTIVITY.copy()
    reflectivity[_WET_GROUND] *= 1 - 0.6 * min(weather.rain_mm_per_h / 5, 1)
    return Response(
        reflectivity,
        materials.ECHO_SHARE,
        materials.METALLIC,
        (float(model.range_m[0]), float(model.range_m[1])),
        float(model.dark_range_m),
        float(model.range_noise_m),
        float(lost_share),
        float(extinction),
        lgsvl_intensity=False,
        ideal=False,
    )


@njit(cache=True, error_model="numpy", inline="always")
def _reflect(surfaces: Surfaces, i: int, sensor: Response) -> tuple[float, float, float]:
    """Return the light that surface `i` sends back, its echo share and its LGSVL intensity."""
    material, colour = surfaces.material[i], surfaces.colour
    brightness = (np.int32(colour[i, 0]) + colour[i, 1] + colour[i, 2]) * (1 / 765)
    reflectivity, metallic = sensor.reflectivity[material], sensor.metallic[material]
    if np.isnan(reflectivity):
        reflectivity = 0.05 + 0.6 * brightness
    sent_back = reflectivity * (_ROUGHNESS + (1 - _ROUGHNESS) * surfaces.cos_incidence[i])
    if sensor.extinction_per_m > 0:
        sent_back *= np.exp(-2 * sensor.extinction_per_m * surfaces.range_m[i])
    return sent_back, sensor.echo_share[material], metallic if metallic else brightness


@njit(cache=True, error_model="numpy", inline="always")
def echo_of(
    range_m: float, sent_back: float, echo_share: float, lgsvl_intensity: float, sensor: Response
) -> tuple[float, float, float, float]:
    """Return the row of `echoes` for this much light from this range."""
    far = (range_m * (1 / sensor.dark_range_m)) ** 2
    intensity = lgsvl_intensity if sensor.lgsvl_intensity else min(sent_back / (1 + far), 1.0)
    noise_m, chance = 0.0, 1.0
    if not sensor.ideal:
        weakness = _DARK_TARGET * far / sent_back  # 1 where half the returns are lost
        chance = (1 - sensor.lost_share) * echo_share / (1 + weakness**3)
        noise_m = sensor.range_noise_m * np.sqrt(np.float32(1 + min(weakness, 3.0)))
    return range_m, noise_m, intensity, chance


@njit(cache=True, error_model="numpy")
def reflections(surfaces: Surfaces, sensor: Response) -> np.ndarray:
    """Return an (N, 4) table with the columns RANGE, SENT_BACK, ECHO_SHARE and LGSVL_INTENSITY."""
    table = np.empty((len(surfaces.range_m), 4), np.float32)
    for i in range(len(table)):
        table[i, RANGE] = surfaces.range_m[i]
        table[i, SENT_BACK], table[i, ECHO_SHARE], table[i, LGSVL_INTENSITY] = _reflect(
            surfaces, i, sensor
        )
    return table


@njit(cache=True, error_model="numpy")
def echoes(surfaces: Surfaces, sensor: Response) -> np.ndarray:
    """Return an (N, 4) float32 table with the columns RANGE, NOISE, INTENSITY and CHANCE.

    Range and its standard deviation are in metres. CHANCE is the probability of a return.
    """
    count = len(surfaces.range_m)
    table = np.zeros((count, 4), np.float32)
    for i in range(count):
        table[i, RANGE] = range_m = surfaces.range_m[i]
        if sensor.reach_m[0] <= range_m <= sensor.reach_m[1]:
            sent_back, echo_share, lgsvl_intensity = _reflect(surfaces, i, sensor)
            _, table[i, NOISE], table[i, INTENSITY], table[i, CHANCE] = echo_of(
                range_m, sent_back, echo_share, lgsvl_intensity, sensor
            )
    return table
