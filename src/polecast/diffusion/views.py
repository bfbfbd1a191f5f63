"""What the generative camera knows of one picture: its optics, boxes, map and weather."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import Lens
from polecast.core.geometry.pose import invert, transform_points
from polecast.diffusion.geometry import Camera, pixel_rays
from polecast.scenarios.schema import Scenario, Weather
from polecast.scenarios.site.ground import build_ground
from polecast.scenarios.site.lanes import resampled

MAP_KINDS = ("traffic lane", "cycle lane", "shoulder", "footway", "junction", "road marking")
NAMES = (*CLASSES, *MAP_KINDS)
UNKNOWN = "unknown"
WEATHERS = (UNKNOWN, "sunny", "overcast", "rain", "fog")
TIMES_OF_DAY = (UNKNOWN, "day", "dusk", "night")
SETTINGS = list(itertools.product(WEATHERS, TIMES_OF_DAY))
_PIECE_M, _THINNEST_M = 3.0, 0.01
_MAP_RANGE_M, _MARKING_RANGE_M, _MOST_PIECES = 90.0, 35.0, 320
_KIND_OF_LANE = {"traffic": 0, "cycle": 1, "shoulder": 2, "footway": 3, "area": 4}


class Elements(NamedTuple):
    """N boxes or flat pieces of the map."""

    centre_m: np.ndarray  # (N, 3)
    rotation: np.ndarray  # (N, 3, 3) each one's axes as columns
    size_m: np.ndarray  # (N, 3)
    name: np.ndarray  # (N,) index into NAMES
    id: np.ndarray  # (N,) or -1

    @classmethod
    def of_boxes(cls, boxes: Boxes) -> "Elements":
        names = np.array([NAMES.index(name) for name in boxes.class_name], np.int64)
        return cls(boxes.centre_m, boxes.rotations(), boxes.size_m, names, boxes.id)

    def select(self, rows: np.ndarray) -> "Elements":
        return Elements._make(column[rows] for column in self)


NO_ELEMENTS = Elements.of_boxes(Boxes.create())


@dataclass(frozen=True, eq=False)
class View:
    """One camera at one instant. Boxes and map are in the camera's frame."""

    camera: Camera
    boxes: Elements
    map: Elements
    setting: tuple[str, str]  # the weather and the time of day
    up: np.ndarray  # (3,) the vertical
    picture: np.ndarray | None = None  # (H, W, 3) uint8, at the model's size

    @functools.cached_property
    def covered(self) -> np.ndarray:
        """The (H / 2, W / 2) pixels that look at a box."""
        lens, boxes = self.camera.lens, self.boxes
        rays = np.nan_to_num(pixel_rays(lens.resized(lens.width // 2, lens.height // 2)))
        per_m = 1 / (rays.reshape(-1, 3) @ boxes.rotation + 1e-12).astype(np.float32)
        centres_m = np.einsum("ni,nij->nj", boxes.centre_m, boxes.rotation)[:, None]
        middle_m = centres_m.astype(np.float32) * per_m
        half_m = boxes.size_m[:, None].astype(np.float32) / 2 * np.abs(per_m)
        near, far = (np.moveaxis(ends_m, 2, 0) for ends_m in (middle_m - half_m, middle_m + half_m))
        enter_m, leave_m = functools.reduce(np.maximum, near), functools.reduce(np.minimum, far)
        return (enter_m.clip(0) < leave_m).any(axis=0).reshape(rays.shape[:2])


def shown_boxes(labels: Boxes, lens: Lens) -> Elements:
    """Keep the labels, in a camera's frame, that are not known to be hidden or out of view."""
    is_in_view = lens.holds(lens.project(labels.corners_m())).any(axis=1)
    return Elements.of_boxes(
        labels[(labels.visibility > 0) | (np.isnan(labels.visibility) & is_in_view)]
    )


def setting_of(weather: Weather) -> tuple[str, str]:
    """Name a scenario's weather and time of day."""
    sky = "sunny" if weather.sunshine else "overcast"
    sky = "fog" if weather.fog_visibility_m else "rain" if weather.rain_mm_per_h else sky
    return sky, weather.time_of_day or "day"


def prompt_of(setting: tuple[str, str]) -> str:
    """Describe a setting to a text encoder."""
    return " ".join(["A roadside scene.", *(f"{w.capitalize()}." for w in setting if w != UNKNOWN)])


def road_map(scenario: Scenario) -> Elements:
    """Cut a site's lanes and markings into short pieces, in the world frame."""
    ground = build_ground(scenario)
    if ground.road is None:
        return NO_ELEMENTS
    lane_map, junction = ground.road.lane_map, MAP_KINDS.index("junction")
    lines = [
        (lane.line_m, lane.width_m, junction if lane.in_junction else _KIND_OF_LANE[lane.kind])
        for lane in lane_map.lanes
        if not lane.is_area
    ]
    lines += [(mark.line_m, mark.width_m, len(MAP_KINDS) - 1) for mark in lane_map.markings]
    pieces = [np.empty((0, 8))]
    for line_m, width_m, kind in lines:
        points_m = resampled(line_m, _PIECE_M)
        middles_m, steps_m = (points_m[1:] + points_m[:-1]) / 2, np.diff(points_m, axis=0)
        pieces.append(np.hstack([middles_m, steps_m, np.tile((width_m, kind), (len(steps_m), 1))]))
    centre_m, step_m, widths_m, kinds = np.split(np.vstack(pieces), [3, 6, 7], axis=1)
    centre_m[:, 2] = ground.z_m(centre_m[:, :2], centre_m[:, 2].copy())
    sizes_m = np.column_stack([np.hypot(*step_m[:, :2].T), widths_m, 0 * widths_m]).clip(
        _THINNEST_M
    )
    yaw_rad = np.arctan2(step_m[:, 1], step_m[:, 0])
    flat = Elements.of_boxes(Boxes.create("other", centre_m, sizes_m, np.outer(yaw_rad, (0, 0, 1))))
    return flat._replace(name=len(CLASSES) + kinds.ravel().astype(np.int64))


def map_in_view(pieces: Elements, camera: Camera) -> Elements:
    """Return the nearest pieces that a camera can see, in its frame."""
    pose, lens = invert(camera.world_from_camera), camera.lens
    centre_m = transform_points(pose, pieces.centre_m)
    pieces = pieces._replace(centre_m=centre_m, rotation=pose[:3, :3] @ pieces.rotation)
    off_centre = np.abs(lens.project(centre_m) / lens.size - 0.5).max(axis=1, initial=0)
    range_m = np.linalg.norm(centre_m, axis=1)
    reach_m = np.where(pieces.name == len(NAMES) - 1, _MARKING_RANGE_M, _MAP_RANGE_M)
    rows = np.flatnonzero((off_centre < 0.65) & (range_m < reach_m))
    return pieces.select(rows[np.argsort(range_m[rows] / reach_m[rows])[:_MOST_PIECES]])
