"""Moves a finished recording's boxes from their models' origins to their estimated centres."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polecast.bridge.profiles import Profile, anchor_to_centre_m
from polecast.bridge.recording.offsets import View, crosses, estimate_offset_m, reach_m
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.points import count_returns
from polecast.core.running.progress import Progress
from polecast.datasets import writer
from polecast.datasets.labels import format_labels
from polecast.datasets.manifest import read_manifest
from polecast.datasets.reader import Dataset, frame_path, open_dataset

log = logging.getLogger(__name__)
_VIEWS = 24
_POINTS_PER_VIEW = 4000
_OPEN_CLASSES = ("pedestrian", "bicycle", "motorcycle")  # rays pass through much of their boxes
_MOST_MODELS, _MOST_LISTED = 300, 10
_MARGIN_M, _STILL_MPS = 0.1, 0.1
_CLEAR_M = 2.0  # a neighbour's points can be this far outside its box until that is moved too


class _Model(NamedTuple):
    """No simulator names an object's model, but each model has its own class and size."""

    class_name: str
    size_m: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.class_name} {' x '.join(f'{side:g}' for side in self.size_m)} m"

    def usual_offset_m(self, profile: Profile) -> np.ndarray:
        classes, sizes_m = np.array([self.class_name]), np.array([self.size_m])
        return anchor_to_centre_m(profile, classes, np.eye(3)[None], sizes_m)[0]


class _Sighting(NamedTuple):
    frame: int
    row: int
    has_points: bool
    is_clear: bool  # of other objects


def centre_boxes(root: Path, profile: Profile, progress: Progress) -> None:
    """Estimate each model's offset, correct every label file, and note it in the manifest."""
    dataset = open_dataset(root)
    sightings = _sightings(dataset)
    if len(sightings) > _MOST_MODELS:
        log.warning(
            "the boxes have %d different sizes, so they are not a simulator's models, and no "
            "offsets are estimated. If a detector made them, give --anchor centre.", len(sightings),
        )  # fmt: skip
        return
    views = _views(dataset, sightings, profile, progress)
    usual_m = {model: model.usual_offset_m(profile) for model in sorted(sightings)}
    offsets_m = {}
    for model, usual in usual_m.items():
        is_solid = model.class_name not in _OPEN_CLASSES
        found = estimate_offset_m(views[model], np.array(model.size_m), usual, is_solid=is_solid)
        if found is not None:
            offsets_m[model] = found
    shifts_m = {
        m: found - usual_m[m] for m, found in offsets_m.items() if (found != usual_m[m]).any()
    }
    indices = sorted({sighting.frame for model in shifts_m for sighting in sightings[model]})
    for done, index in enumerate(indices, 1):
        _shift(root, dataset[index], shifts_m)
        progress("Centring boxes", done, len(indices))

    manifest = read_manifest(root)
    manifest.origin["model_offsets"] = [
        {
            "class": model.class_name,
            "size_m": list(model.size_m),
            "offset_m": (offsets_m.get(model, usual_m[model]).round(3) + 0.0).tolist(),
            "basis": "estimated" if model in offsets_m else "assumed",
        }
        for model in usual_m
    ]
    writer.write_manifest(root, manifest)
    _report(offsets_m, [model for model in usual_m if model not in offsets_m], profile)


def _models(boxes: Boxes) -> list[_Model]:
    sizes_m = boxes.size_m.round(2).clip(0.01).tolist()
    return [_Model(n, tuple(s)) for n, s in zip(boxes.class_name.tolist(), sizes_m, strict=True)]


def _sightings(dataset: Dataset) -> dict[_Model, list[_Sighting]]:
    sightings = defaultdict(list)
    for index in range(len(dataset)):
        if not (boxes := dataset.labels(index)):
            continue
        # Row i, column j: how far box j is from box i, along i's axes.
        apart_m = np.abs((boxes.centre_m - boxes.centre_m[:, None]) @ boxes.rotations())
        gaps_m = apart_m - (boxes.size_m + boxes.size_m[:, None]) / 2
        is_clear = (gaps_m < (_CLEAR_M, _CLEAR_M / 2, _CLEAR_M)).all(axis=2).sum(axis=1) == 1
        for row, model in enumerate(_models(boxes)):
            sightings[model].append(_Sighting(index, row, boxes.points[row] >= 5, is_clear[row]))
    return sightings


def _views(
    dataset: Dataset, sightings: dict[_Model, list[_Sighting]], profile: Profile, progress: Progress
) -> dict[_Model, list[View]]:
    """Read the points around each model's best sightings, spread over the recording."""
    wanted = defaultdict(list)
    for model, seen in sightings.items():
        hit = [sighting for sighting in seen if sighting.has_points] or seen
        best = [sighting for sighting in hit if sighting.is_clear] or hit
        for k in np.unique(np.linspace(0, len(best) - 1, _VIEWS).astype(int)).tolist():
            wanted[best[k].frame].append((model, best[k].row))
    views = defaultdict(list)
    for done, index in enumerate(sorted(wanted), 1):
        for model, view in _frame_views(dataset[index], wanted[index], profile):
            views[model].append(view)
        progress("Estimating offsets", done, len(wanted))
    return views


def _frame_views(
    frame: Frame, wanted: list[tuple[_Model, int]], profile: Profile
) -> Iterator[tuple[_Model, View]]:
    """Yield the views of the wanted rows of a frame's labels."""
    boxes, xyz_m = frame.labels or Boxes.create(), frame.xyz_m
    fields, ranges_m = frame.points.dtype.names or (), np.linalg.norm(xyz_m, axis=1)
    has_instances = "instance" in fields and frame.points["instance"].any()
    members, is_in_a_box = boxes.members(xyz_m, _MARGIN_M), np.zeros(len(xyz_m), bool)
    is_in_a_box[np.concatenate(members)] = True
    for model, row in wanted:
        size_m, rotation = boxes.size_m[row], boxes[row].rotations()[0]
        origin_m = boxes.centre_m[row] - rotation @ model.usual_offset_m(profile)
        sensor_m = -origin_m @ rotation
        # A cone around the model is a quick first choice of rays.
        cone_m = np.sqrt(max(origin_m @ origin_m - size_m @ size_m, 0)) or -np.inf
        rays = np.flatnonzero(xyz_m @ origin_m >= ranges_m * cone_m)
        rays = _some(rays[crosses(sensor_m, (xyz_m[rays] - origin_m) @ rotation, -size_m, size_m)])
        is_split = (
            profile.name == "carla"
            and "time" in fields
            and len(set(frame.points["time"][rays])) > 1
        )
        if is_split and np.linalg.norm(boxes.velocity_mps[row]) > _STILL_MPS:
            continue  # it may have moved between two ticks that both scanned it
        around = Boxes.create("", origin_m, 2 * reach_m(size_m), boxes.rpy_rad[row])
        near = _some(around.members(xyz_m)[0])
        if has_instances:
            may_be_model = frame.points["instance"][near] == boxes.id[row]
        else:
            may_be_model = ~is_in_a_box[near] | np.isin(near, members[row])
        near_m, ends_m = ((xyz_m[which] - origin_m) @ rotation for which in (near, rays))
        yield model, View(near_m, may_be_model, sensor_m, ends_m)


def _some(indices: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(indices)[:_POINTS_PER_VIEW]


def _shift(root: Path, frame: Frame, shifts_m: dict[_Model, np.ndarray]) -> None:
    boxes = frame.labels or Boxes.create()
    local_m = np.array([shifts_m.get(model, np.zeros(3)) for model in _models(boxes)])
    shift_m = np.einsum("nij,nj->ni", boxes.rotations(), local_m)
    turning_mps = np.cross(np.nan_to_num(boxes.angular_velocity_radps), shift_m)
    boxes = replace(
        boxes, centre_m=boxes.centre_m + shift_m, velocity_mps=boxes.velocity_mps + turning_mps
    )
    text = format_labels(replace(boxes, points=count_returns(boxes, frame.xyz_m)))
    path = frame_path(root, f"{frame.unit}/{frame.sensor}", frame.stamp_ns, ".txt")
    with writer.whole_file(root, path) as temporary:
        temporary.write_bytes(text.encode())


def _report(offsets_m: dict[_Model, np.ndarray], unseen: list[_Model], profile: Profile) -> None:
    def listed(texts: list[str]) -> str:
        more = len(texts) - _MOST_LISTED
        return "; ".join(texts[:_MOST_LISTED]) + f"; and {more} more" * (more > 0)

    found = [
        f"{model}: {', '.join(f'{along:.2f}' for along in offset_m.round(2) + 0.0)} m"
        for model, offset_m in offsets_m.items()
    ]
    if found:
        log.warning(
            "%s sends each model's origin and not its centre, so the offsets (forward, left, up) "
            "were estimated from the points: %s. They are under origin.model_offsets in "
            "dataset.json.", profile.name, listed(found),
        )  # fmt: skip
    if unseen:
        log.warning(
            "these models were not seen well enough for an estimate, so their boxes may be off "
            "centre: %s. Record for longer.", listed([str(model) for model in unseen]),
        )  # fmt: skip
