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


@njit(cache=True, error_model="numpy")
def echoes(surfaces: Surfaces, sensor: Response) -> np.ndarray:
    """Return an (N, 4) float32 table with the columns RANGE, NOISE, INTENSITY and CHANCE.

    Range and its standard deviation are in metres. CHANCE is the probability of a return.
    """
    count = len(surfaces.range_m)
    table = np.zeros((count, 4), np.float32)
    ranges_m, cos_incidence, materials, colour = surfaces
    reflectivities, echo_share, metallic = sensor.reflectivity, sensor.echo_share, sensor.metallic
    per_dark_range = 1 / sensor.dark_range_m
    for i in range(count):
        range_m, material = ranges_m[i], materials[i]
        table[i, RANGE] = range_m
        if not sensor.reach_m[0] <= range_m <= sensor.reach_m[1]:
            continue
        brightness = (np.int32(colour[i, 0]) + colour[i, 1] + colour[i, 2]) * (1 / 765)
        reflectivity = reflectivities[material]
        if np.isnan(reflectivity):
            reflectivity = 0.05 + 0.6 * brightness
        sent_back = reflectivity * (_ROUGHNESS + (1 - _ROUGHNESS) * cos_incidence[i])
        if sensor.extinction_per_m > 0:
            sent_back *= np.exp(-2 * sensor.extinction_per_m * range_m)
        far = (range_m * per_dark_range) ** 2
        if sensor.lgsvl_intensity:
            table[i, INTENSITY] = metallic[material] if metallic[material] else brightness
        else:
            table[i, INTENSITY] = min(sent_back / (1 + far), 1.0)
        if sensor.ideal:
            table[i, CHANCE] = 1.0
        else:
            weakness = _DARK_TARGET * far / sent_back  # 1 where half the returns are lost
            table[i, CHANCE] = (1 - sensor.lost_share) * echo_share[material] / (1 + weakness**3)
            table[i, NOISE] = sensor.range_noise_m * np.sqrt(np.float32(1 + min(weakness, 3.0)))
    return table
