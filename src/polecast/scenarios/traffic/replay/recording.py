"""What each format's reader is given and returns, and the steps that readers share."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polecast.core.classes import class_of
from polecast.core.errors import PolecastError
from polecast.core.names import normalise_name
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.georeference import Georeference

if TYPE_CHECKING:
    import pandas as pd

_DATASET_CLASSES = {"truckbus": "truck", "pedestrain": "pedestrian"}  # SinD's own spelling
_NEAREST_CLASSES = {"tricycle": "motorcycle", "moped": "motorcycle"}
_MOST_NAMED = 10
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    path: Path
    scenario: Scenario
    georeference: Georeference | None = None
    use_road_heights: bool = False


@dataclass(frozen=True, eq=False)
class RecordedTrack:
    name: str  # tracks of one name are the same road user, at different times
    class_name: str | None
    size_m: np.ndarray  # (3,) length, width, height; NaN where the file has none
    times_s: np.ndarray  # (K,) rising, on the file's clock
    poses: np.ndarray  # (K, 4) the centre's x and y, z, yaw in radians; the last two may be NaN
    shape: str | None = None
    z_is_centre: bool = False  # otherwise z is the height that it stands on


def rows_by_track(path: Path, rows: pd.DataFrame) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Each track's name and its columns in order of time. `rows` has `name` and `time_s`."""
    rows = rows.sort_values("time_s", kind="stable")
    if rows.duplicated(["name", "time_s"]).any():
        rows = rows.drop_duplicates()
        for row in rows[rows.duplicated(["name", "time_s"])].itertuples():
            raise PolecastError(
                f"{path}: track {row.name} has two different rows at {row.time_s:.14g} s. "
                "Keep one recording in a file."
            )
    columns = {name: rows[name].to_numpy() for name in rows.columns}
    groups = rows.groupby("name", sort=False, observed=True).indices
    for name, index in sorted(groups.items(), key=lambda group: group[1][0]):
        yield str(name), {key: column[index] for key, column in columns.items()}


def ground_poses(x_m: np.ndarray, y_m: np.ndarray, yaw_rad: np.ndarray) -> np.ndarray:
    return np.column_stack([x_m, y_m, np.full(len(x_m), np.nan), yaw_rad])


def centred(poses: np.ndarray, length_m: float) -> np.ndarray:
    """Poses of the front bumper's middle, moved back to the centre."""
    forward = np.column_stack([np.cos(poses[:, 3]), np.sin(poses[:, 3])])
    return np.column_stack([poses[:, :2] - forward * length_m / 2, poses[:, 2:]])


def yaw_behind_front(front_m: np.ndarray, length_m: float) -> np.ndarray:
    """(K,) the yaw of a vehicle whose rear axle trails these (K, 2) front positions.

    Unlike the direction of travel, it does not spin when a standing vehicle's position jitters.
    """
    steps_m = (front_m - front_m[0]) @ np.array([1, 1j])
    reach_m = np.abs(steps_m)
    ahead = steps_m[np.argmax(reach_m >= min(length_m, reach_m.max()))]
    forward = ahead / abs(ahead) if abs(ahead) > 0.3 else 1j
    axle_m = 0.8 * length_m
    rear, forwards = -forward * axle_m, []
    for front, step_m in zip(steps_m.tolist(), np.diff(steps_m, prepend=0).tolist(), strict=True):
        if abs(step_m) < axle_m or (step_m / forward).real > 0:  # a jump back turns nothing
            forward = (front - rear) / abs(front - rear)
        rear = front - forward * axle_m
        forwards.append(forward)
    return np.angle(forwards)


def recorded_size_m(length_m: np.ndarray, width_m: np.ndarray) -> np.ndarray:
    """(3,) a track's median size. Datasets write 0 or nothing for people, and give no height."""
    known = [values[values > 0] for values in (length_m, width_m)]
    return np.array([*(np.median(values) if len(values) else np.nan for values in known), np.nan])


def known_class(name: str) -> str | None:
    class_name = _DATASET_CLASSES.get(normalise_name(name)) or class_of(
        re.sub(r"\.(?=\d)", "", name)
    )
    return class_name if class_name != "other" or normalise_name(name) == "other" else None


def classes_for(path: Path, names: Iterable[str]) -> dict[str, str]:
    """Map a file's class names to polecast's classes, and warn about those that it lacks."""
    classes = {name: known_class(name) for name in sorted(set(names))}
    nearest = {
        name: _NEAREST_CLASSES.get(normalise_name(name), "other")
        for name in classes
        if not classes[name]
    }
    if nearest:
        mapping = listed(f"'{name}' as {class_name}" for name, class_name in nearest.items())
        log.warning("%s: has classes that polecast lacks. It replays %s.", path, mapping)
    return {name: class_name or nearest[name] for name, class_name in classes.items()}


def listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(items[:_MOST_NAMED]) + more
