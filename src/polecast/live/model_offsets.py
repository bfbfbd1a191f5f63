"""Moves a finished recording's boxes from their models' origins to their estimated centres."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polecast.bridge.profiles import Profile, anchor_to_centre_m
from polecast.bridge.recording.offsets import View, estimate_offset_m, reach_m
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
_POINTS_PER_VIEW = 5000
_MOST_MODELS, _MOST_LISTED = 300, 10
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
    found_m = {m: estimate_offset_m(views[m], np.array(m.size_m), usual_m[m]) for m in usual_m}
    offsets_m = {model: found for model, found in found_m.items() if found is not None}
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
        frame = dataset[index]
        for model, row in wanted[index]:
            views[model].append(_view(frame, (frame.labels or Boxes.create())[row], model, profile))
        progress("Estimating offsets", done, len(wanted))
    return views


def _view(frame: Frame, box: Boxes, model: _Model, profile: Profile) -> View:
    rotation = box.rotations()[0]
    origin_m = box.centre_m[0] - rotation @ model.usual_offset_m(profile)
    around = Boxes.create("", origin_m, 2 * reach_m(box.size_m[0]), box.rpy_rad)
    xyz_m = frame.xyz_m
    near = around.members(xyz_m)[0]
    if len(near) > _POINTS_PER_VIEW:
        near = np.random.default_rng(0).choice(near, _POINTS_PER_VIEW, replace=False)
    may_be_model = np.ones(len(near), bool)
    if "instance" in (frame.points.dtype.names or ()) and frame.points["instance"].any():
        may_be_model = frame.points["instance"][near] == box.id[0]
    local_m = (xyz_m[near] - origin_m) @ rotation
    if profile.name == "carla" and "time" in (frame.points.dtype.names or ()):
        # An object that moved between two ticks which both scanned it is not its true shape.
        beyond_m = np.abs(local_m - model.usual_offset_m(profile)) - box.size_m[0] / 2
        is_on_it = may_be_model & (beyond_m < (_CLEAR_M, _CLEAR_M / 2, -0.1)).all(axis=1)
        is_split = len(np.unique(frame.points["time"][near[is_on_it]])) > 1
        may_be_model &= not (is_split and np.linalg.norm(box.velocity_mps) > 0.1)
    return View(local_m, may_be_model, -origin_m @ rotation)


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
            "these models have too few points for an estimate, so their boxes may be off centre: "
            "%s. Record them nearer to a LiDAR.", listed([str(model) for model in unseen]),
        )  # fmt: skip
