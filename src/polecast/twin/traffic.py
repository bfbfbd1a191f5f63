"""Estimates where a recorded site's road users go, and their classes, sizes and numbers."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from polecast.core.classes import has_plausible_size
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import upright
from polecast.scenarios.shapes.catalogue import DEFAULT_MIX, RESERVED_NAMES, SHAPE_FOR_CLASS, SHAPES

log = logging.getLogger(__name__)
_ALONG_M = np.arange(-25, 25.1, 1.0)
VEHICLES = ("car", "van", "truck", "trailer", "bus")
_LEAST_DEVIATION = np.array([0.07, 0.05, 0.07])  # a short recording shows too few sizes
_RARE_VEHICLES = {"van": 0.04, "box-truck": 0.03, "bus": 0.02}


def road_outline(road_m: Sequence[Sequence[float]] | None) -> Any:
    """Return the polygon for an outline or two opposite corners, or None if none is given."""
    if road_m is None:
        return None
    try:
        points_m = np.array(road_m, dtype=float).reshape(-1, 2)
        if not len(points_m) or not np.isfinite(points_m).all():
            raise ValueError
    except (TypeError, ValueError):
        raise PolecastError("--road needs x,y pairs of numbers.") from None
    road = (
        shapely.Polygon(points_m)
        if len(points_m) > 2
        else shapely.box(*points_m.min(axis=0), *points_m.max(axis=0))
    )
    if not (road.is_valid and 10 < road.area < 1e6):
        raise PolecastError(
            "--road needs two opposite corners, or an outline that does not cross itself, in "
            "metres."
        )
    return road


def lanes_from_labels(boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """Return (S, 3) x, y and yaw along the labels' headings, and (S,) which are for vehicles."""
    rows, is_vehicle = upright(boxes), np.isin(boxes.class_name, VEHICLES)
    plausible = has_plausible_size(boxes.class_name, boxes.size_m)
    if wrong := int((is_vehicle & ~plausible).sum()):
        log.warning(
            "%d of the vehicle labels have an implausible size, and mark no lane. "
            "`polecast check` lists them.",
            wrong,
        )
    is_vehicle &= plausible
    *_, yaw_rad = rows.T
    heading = np.column_stack([np.cos(yaw_rad), np.sin(yaw_rad)])
    xy_m = (rows[:, None, :2] + _ALONG_M[:, None] * heading[:, None]).reshape(-1, 2)
    spots = np.column_stack([xy_m, np.repeat(yaw_rad, len(_ALONG_M))])
    is_vehicle = np.repeat(is_vehicle, len(_ALONG_M))
    # A car that waits for the whole recording counts no more than one that drives by.
    keys = np.column_stack([np.round(spots / (1.0, 1.0, 0.5)), is_vehicle])
    kept = np.unique(keys, axis=0, return_index=True)[1]
    return spots[kept], is_vehicle[kept]


def lanes_from_region(road: Any) -> tuple[np.ndarray, np.ndarray]:
    """Like `lanes_from_labels`, for a grid on the road with headings along its nearest edge."""
    x0, y0, x1, y1 = road.bounds
    xy_m = np.stack(np.meshgrid(np.arange(x0, x1), np.arange(y0, y1)), axis=-1).reshape(-1, 2)
    xy_m = xy_m[shapely.contains_xy(road.buffer(-1), *xy_m.T)]
    along_m = shapely.line_locate_point(road.exterior, shapely.points(xy_m))
    a, b = (
        shapely.get_coordinates(
            shapely.line_interpolate_point(road.exterior, (along_m + step) % road.length)
        )
        for step in (0, 0.1)
    )
    yaw = np.arctan2(*(b - a).T[::-1]) + np.pi * (np.arange(len(xy_m)) % 2)
    return np.column_stack([xy_m, yaw]), np.ones(len(xy_m), dtype=bool)


def is_clear(spots: np.ndarray, obstacles_m: np.ndarray) -> np.ndarray:
    """Return (S,) whether a car's length around each spot is free of (K, 2) static points."""
    if not len(obstacles_m):
        return np.ones(len(spots), dtype=bool)
    *_, yaw_rad = spots.T
    tree, heading = KDTree(obstacles_m), np.column_stack([np.cos(yaw_rad), np.sin(yaw_rad)])
    counts = [
        tree.query_ball_point(spots[:, :2] + along_m * heading, 0.9, return_length=True)
        for along_m in (-1.5, 0, 1.5)
    ]
    return np.sum(counts, axis=0) < 3


def fitted_traffic(boxes: Boxes, frames: int) -> dict[str, Any]:
    """Return a scenario's `traffic` with the class mix, sizes and numbers of the labels."""
    boxes = boxes[has_plausible_size(boxes.class_name, boxes.size_m)]
    if not len(boxes):
        return {"sampler": {"choices": 2}}
    mix: dict[str, float] = {}
    sizes_m = {}
    for name, count in Counter(boxes.class_name.tolist()).items():
        # Sizes are fitted by class, which would stretch a child or squeeze a pram.
        shapes = [
            shape
            for shape in DEFAULT_MIX
            if SHAPES[shape].class_name == name
            and "trailer" not in shape
            and shape in RESERVED_NAMES
        ] or [SHAPE_FOR_CLASS[name]]
        weights = np.array([DEFAULT_MIX.get(shape, 1) for shape in shapes])
        mix.update(
            dict(zip(shapes, (count / len(boxes) * weights / weights.sum()).tolist(), strict=True))
        )
        class_sizes_m = boxes.size_m[boxes.class_name == name]
        sizes_m[name] = np.round(
            [
                class_sizes_m.mean(axis=0),
                np.maximum(
                    class_sizes_m.std(axis=0), _LEAST_DEVIATION * class_sizes_m.mean(axis=0)
                ),
            ],
            3,
        ).tolist()
    # A short recording may contain none of these vehicles, although they do use the road.
    mix |= {shape: max(mix.get(shape, 0), least) for shape, least in _RARE_VEHICLES.items()}
    mean_count = len(boxes) / frames
    return {
        "mix": {shape: round(weight, 4) for shape, weight in mix.items()},
        "sampler": {
            "objects": [max(round(0.7 * mean_count), 1), min(round(2 * mean_count) + 1, 500)],
            "choices": 2,
            "sizes_m": sizes_m,
        },
    }
