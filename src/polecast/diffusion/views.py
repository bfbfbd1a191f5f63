"""What the generative camera knows of one picture: its optics, boxes, map and weather."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import Lens
from polecast.diffusion.geometry import Camera
from polecast.diffusion.ray_casting import cast_at_boxes
from polecast.scenarios.schema import Weather

MAP_KINDS = ("traffic lane", "cycle lane", "shoulder", "footway", "junction", "road marking")
NAMES = (*CLASSES, *MAP_KINDS)
UNKNOWN = "unknown"
WEATHERS = (UNKNOWN, "sunny", "overcast", "rain", "fog")
TIMES_OF_DAY = (UNKNOWN, "day", "dusk", "night")
SETTINGS = list(itertools.product(WEATHERS, TIMES_OF_DAY))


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


class GroundPixels(NamedTuple):
    """The map where each pixel's ray meets the ground."""

    range_m: np.ndarray  # (H, W)
    kinds: np.ndarray  # (3, H, W) the shares of carriageway, pavement and paint


@dataclass(frozen=True, eq=False)
class View:
    """One camera at one instant. Boxes and map are in the camera's frame."""

    camera: Camera
    boxes: Elements
    map: Elements
    setting: tuple[str, str]  # the weather and the time of day
    up: np.ndarray  # (3,) the vertical
    picture: np.ndarray | None = None  # (H, W, 3) uint8, at the model's size
    ground: GroundPixels | None = None

    @functools.cached_property
    def covered(self) -> np.ndarray:
        """The (H / 2, W / 2) pixels that look at a box."""
        lens, boxes = self.camera.lens, self.boxes
        lens = lens.resized(lens.width // 2, lens.height // 2)
        covered = np.zeros((lens.height, lens.width), bool)
        covered.flat[cast_at_boxes(lens, boxes.centre_m, boxes.rotation, boxes.size_m).pixel] = True
        return covered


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
