"""Models a LiDAR's response to a surface: intensity, noise and the probability of a return.

docs/sensors.md states these formulas and their limits.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios import materials
from polecast.scenarios.schema import Weather
from polecast.scenarios.sensors import Lidar, LidarModel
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


class Receiver(NamedTuple):
    """The part of a `Response` without arrays, which compiled loops pass around at no cost."""

    per_dark_range: float
    range_noise_m: float
    lost_share: float
    lgsvl_intensity: bool
    ideal: bool


@njit(cache=True, error_model="numpy")
def receiver_of(sensor: Response) -> Receiver:
    """Return the constants that `echo_of` needs."""
    return Receiver(
        1 / sensor.dark_range_m,
        sensor.range_noise_m,
        sensor.lost_share,
        sensor.lgsvl_intensity,
        sensor.ideal,
    )


@njit(cache=True, inline="always")
def _sent_back(
    reflectivity: float,
    brightness: float,
    cos_incidence: float,
    range_m: float,
    extinction_per_m: float,
) -> float:
    if np.isnan(reflectivity):
        reflectivity = 0.05 + 0.6 * brightness
    sent_back = reflectivity * (_ROUGHNESS + (1 - _ROUGHNESS) * cos_incidence)
    if extinction_per_m > 0:
        sent_back *= np.exp(-2 * extinction_per_m * range_m)
    return sent_back


@njit(cache=True, error_model="numpy", inline="always")
def echo_of(
    range_m: float, sent_back: float, echo_share: float, lgsvl_intensity: float, sensor: Receiver
) -> tuple[float, float, float]:
    """Return NOISE, INTENSITY and CHANCE for this much light from this range."""
    far = (range_m * sensor.per_dark_range) ** 2
    intensity = lgsvl_intensity if sensor.lgsvl_intensity else min(sent_back / (1 + far), 1.0)
    noise_m, chance = 0.0, 1.0
    if not sensor.ideal:
        weakness = _DARK_TARGET * far / sent_back  # 1 where half the returns are lost
        chance = (1 - sensor.lost_share) * echo_share / (1 + weakness**3)
        noise_m = sensor.range_noise_m * np.sqrt(np.float32(1 + min(weakness, 3.0)))
    return noise_m, intensity, chance


@njit(cache=True, error_model="numpy")
def reflections(surfaces: Surfaces, sensor: Response) -> np.ndarray:
    """Return an (N, 4) table with the columns RANGE, SENT_BACK, ECHO_SHARE and LGSVL_INTENSITY."""
    ranges_m, cos_incidence, materials, colour = surfaces
    reflectivities, echo_share, metallic = sensor.reflectivity, sensor.echo_share, sensor.metallic
    table = np.empty((len(ranges_m), 4), np.float32)
    for i in range(len(table)):
        range_m, material = ranges_m[i], materials[i]
        brightness = (np.int32(colour[i, 0]) + colour[i, 1] + colour[i, 2]) * (1 / 765)
        table[i, RANGE], table[i, ECHO_SHARE] = range_m, echo_share[material]
        table[i, SENT_BACK] = _sent_back(
            reflectivities[material], brightness, cos_incidence[i], range_m, sensor.extinction_per_m
        )
        table[i, LGSVL_INTENSITY] = metallic[material] if metallic[material] else brightness
    return table


@njit(cache=True, error_model="numpy")
def echoes(surfaces: Surfaces, sensor: Response) -> np.ndarray:
    """Return an (N, 4) float32 table with the columns RANGE, NOISE, INTENSITY and CHANCE.

    Range and its standard deviation are in metres. CHANCE is the probability of a return.
    """
    count = len(surfaces.range_m)
    table = np.zeros((count, 4), np.float32)
    ranges_m, cos_incidence, materials, colour = surfaces
    reflectivities, echo_share, metallic = sensor.reflectivity, sensor.echo_share, sensor.metallic
    receiver = receiver_of(sensor)
    for i in range(count):
        range_m, material = ranges_m[i], materials[i]
        table[i, RANGE] = range_m
        if not sensor.reach_m[0] <= range_m <= sensor.reach_m[1]:
            continue
        brightness = (np.int32(colour[i, 0]) + colour[i, 1] + colour[i, 2]) * (1 / 765)
        sent_back = _sent_back(
            reflectivities[material], brightness, cos_incidence[i], range_m, sensor.extinction_per_m
        )
        lgsvl_intensity = metallic[material] if metallic[material] else brightness
        table[i, NOISE], table[i, INTENSITY], table[i, CHANCE] = echo_of(
            range_m, sent_back, echo_share[material], lgsvl_intensity, receiver
        )
    return table


@njit(cache=True, error_model="numpy")
def chances(surfaces: Surfaces, sensor: Response) -> np.ndarray:
    """Return only the CHANCE of `echoes`, for surfaces within the sensor's reach."""
    ranges_m, cos_incidence, materials, colour = surfaces
    reflectivities, echo_share, receiver = (
        sensor.reflectivity,
        sensor.echo_share,
        receiver_of(sensor),
    )
    out = np.zeros(len(ranges_m), np.float32)
    for i in range(len(out)):
        range_m, material = ranges_m[i], materials[i]
        if sensor.reach_m[0] <= range_m <= sensor.reach_m[1]:
            brightness = (np.int32(colour[i, 0]) + colour[i, 1] + colour[i, 2]) * (1 / 765)
            sent_back = _sent_back(
                reflectivities[material],
                brightness,
                cos_incidence[i],
                range_m,
                sensor.extinction_per_m,
            )
            out[i] = echo_of(range_m, sent_back, echo_share[material], 0.0, receiver)[2]
    return out
