"""The labelled region of a sensor, as an area on the ground. All correction for tilt is here.

`dataset.json` holds an outline of x, y, which is read in one of three ways:

- With `labelled_region_frame: level`, it is in the level frame already.
- Otherwise it lies in the sensor's own x-y plane, straight above or below the area that it bounds.
- But one that was estimated in the sensor's frame bounds the labels' own x and y. So it reaches the
  ground along the sensor's z.
"""

from typing import Any

import numpy as np
import shapely

from polecast.core.geometry.pose import transform_points
from polecast.datasets.manifest import SensorInfo

_NEARLY_LEVEL = np.cos(np.radians(5))  # up to here, the last two ways differ by under a metre
_CENTRE_HEIGHTS_M = (0.0, 2.5)  # the centre of any road user's box lies between these
_LEAST_SLOPE = 1e-3  # keeps the area finite under a sensor whose z is horizontal


def labelled_region(info: SensorInfo, level_from_sensor: np.ndarray) -> Any:
    """Return the shapely area in the level frame in which objects have labels. None is all."""
    if not info.labelled_region_m:
        return None
    outline_m = np.array(info.labelled_region_m)
    if info.labelled_region_frame == "level":
        region = _area(outline_m)
    elif info.basis.get("labelled_region_m") == "estimated":
        region = _area(level_outline_m(outline_m, level_from_sensor))
    else:
        region = _area(_dropped_m(outline_m, level_from_sensor))
    shapely.prepare(region)
    return region


def set_labelled_region(info: SensorInfo, level_outline_m: np.ndarray, basis: str) -> None:
    """Store a (K, 2) outline that is in the sensor's level frame."""
    info.labelled_region_m = [(x, y) for x, y in level_outline_m.round(2).tolist()]
    info.labelled_region_frame = "level"
    info.basis["labelled_region_m"] = basis


def level_outline_m(outline_m: np.ndarray, level_from_sensor: np.ndarray) -> np.ndarray:
    """Outline the ground on which objects have their sensor-frame x, y within a (K, 2) outline."""
    up_x, up_y, up_z, height_m = level_from_sensor[2]
    if abs(up_z) > _NEARLY_LEVEL:
        return _dropped_m(outline_m, level_from_sensor)
    slope = np.copysign(max(abs(up_z), _LEAST_SLOPE), up_z)
    cuts = []
    for centre_height_m in _CENTRE_HEIGHTS_M:
        z_m = (centre_height_m - height_m - outline_m @ (up_x, up_y)) / slope
        corners_m = transform_points(level_from_sensor, np.column_stack([outline_m, z_m]))
        cuts.append(_area(corners_m[:, :2]))
    return outline_of(shapely.union_all(cuts))


def outline_of(region: Any) -> np.ndarray:
    """Return the (K, 2) corners of an area, or of its convex hull if it is in several pieces."""
    whole = region.exterior if isinstance(region, shapely.Polygon) else region.convex_hull
    return shapely.get_coordinates(whole)[:-1]


def sector_m(from_rad: float, to_rad: float, reach_m: float) -> np.ndarray:
    """The outline of a wedge from the origin; of a disc, if it goes all the way round."""
    angles = np.linspace(from_rad, to_rad, 25)
    arc = (
        reach_m
        / np.cos((angles[1] - angles[0]) / 2)
        * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    return (arc[:-1] if to_rad - from_rad >= 2 * np.pi else np.vstack([(0, 0), arc])).round(2)


def _dropped_m(outline_m: np.ndarray, level_from_sensor: np.ndarray) -> np.ndarray:
    return transform_points(level_from_sensor, np.insert(outline_m, 2, 0, axis=1))[:, :2]


def _area(outline_m: np.ndarray) -> Any:
    return shapely.make_valid(shapely.Polygon(outline_m))
