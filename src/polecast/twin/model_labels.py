"""Labels from a model for a digital twin, with guards against the model's mistakes.

A missed car must not become background, and a false positive must not become a lane. A detector
that is fine-tuned on the twin would otherwise learn its own mistakes.
"""

import contextlib
import logging
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.running.progress import Progress
from polecast.datasets.height_map import HeightMap
from polecast.datasets.reader import Dataset
from polecast.labelling.label import label
from polecast.perception.config import SHIPPED_FOLDER, read_finished_config
from polecast.twin.background import STANDING_M, LevelScan
from polecast.twin.traffic import VEHICLES

log = logging.getLogger(__name__)
_MOST_FRAMES = 1200
_WEAK_SHARE = 0.5  # of the lowest threshold; such a track stays out of the background
_WITNESSES, _LEAST_ABSENCES, _ABSENT_SHARE = 8, 2, 0.25
_SAME_PLACE_M, _SAME_PLACE_RAD, _NO_RAY_RAD = 0.3, 0.006, 0.02
_LONGEST_WEAK_M = 7.0
_MOVED_M, _LEAST_BOXES = 4.0, 3


@contextlib.contextmanager
def labelled(dataset: Dataset, progress: Progress) -> Iterator[tuple[Dataset, dict[str, float]]]:
    """Yield a temporary, model-labelled copy with weak tracks too, and each class's threshold."""
    config = read_finished_config(SHIPPED_FOLDER)
    least_scores = {
        name: threshold
        for members, threshold in zip(
            config.classes.values(), config.least_label_scores, strict=True
        )
        for name in members
    }
    if len(dataset) > _MOST_FRAMES:
        log.warning(
            "the twin is made from the first %d frames. To use more, run `polecast label` first.",
            _MOST_FRAMES,
        )
    with tempfile.TemporaryDirectory(prefix="polecast-") as folder:
        weak = _WEAK_SHARE * min(least_scores.values())
        out = Path(folder, "labelled")
        first = dataset[:_MOST_FRAMES]
        found = label(first, out, model=SHIPPED_FOLDER, min_score=weak, progress=progress)
        yield found, least_scores


def is_model_labelled(dataset: Dataset) -> bool:
    """Return whether `label` or `detect` wrote the dataset's labels."""
    return bool({"label", "detect"} & set(dataset.manifest.origin))


def confident(boxes: Boxes, least_scores: dict[str, float] | None) -> Boxes:
    """Return the boxes that reach their class's threshold, or all if there are no thresholds."""
    if least_scores is None:
        return boxes
    return boxes[boxes.score >= np.array([least_scores[name] for name in boxes.class_name])]


def masked(boxes: Boxes, least_scores: dict[str, float] | None) -> Boxes:
    """Return the boxes to keep out of the background. A long, weak one is usually a wall."""
    is_confident = np.isin(boxes.id, confident(boxes, least_scores).id)
    return boxes[is_confident | (boxes.size_m[:, 0] < _LONGEST_WEAK_M)]


def transient_returns(scans: Sequence[LevelScan], ground: HeightMap) -> list[np.ndarray]:
    """Return, for each scan, which returns stand where other scans show an empty place."""
    clouds_m = [scan.xyz_m for scan in scans]
    heights_m = [ground.flattened(xyz_m)[:, 2] for xyz_m in clouds_m]
    beams = [scan.first_returns for scan in scans]
    witnesses = [
        (k, KDTree(clouds_m[k][heights_m[k] > STANDING_M[0] / 2]), KDTree(beams[k].directions))
        for k in np.unique(np.linspace(0, len(scans) - 1, _WITNESSES).round().astype(int))
    ]
    masks = []
    for scan, xyz_m, height_m in zip(scans, clouds_m, heights_m, strict=True):
        mask = (height_m > STANDING_M[0]) & (height_m < STANDING_M[1])
        xyz_m, range_m, directions = xyz_m[mask], scan.range_m[mask], scan.directions[mask]
        within_m = np.maximum(_SAME_PLACE_M, _SAME_PLACE_RAD * range_m)
        present, absent = np.zeros((2, len(xyz_m)), int)
        for k, standing, rays in witnesses:
            is_there = standing.query(xyz_m, distance_upper_bound=2.0)[0] < within_m
            present += is_there
            # A place is empty if the rays around it pass through, or if none near it returns.
            # A lost return, or a place that is hidden behind something nearer, tells nothing.
            gone = np.flatnonzero(~is_there)
            angle_rad, around = rays.query(directions[gone], k=4)
            passed = beams[k].range_m[around].min(axis=1) > range_m[gone] + _SAME_PLACE_M
            absent[gone] += passed | (angle_rad[:, 0] > _NO_RAY_RAD)
        mask[mask] = (absent >= _LEAST_ABSENCES) & (absent >= _ABSENT_SHARE * (absent + present))
        masks.append(mask)
    return masks


def passing_boxes(frames: Sequence[Frame], transient: Sequence[np.ndarray]) -> Boxes:
    """Return the frames' labels in which a good part of the returns is transient."""
    parts = []
    for frame, mask in zip(frames, transient, strict=True):
        if frame.labels:
            members = frame.labels.members(frame.xyz_m)
            parts.append(frame.labels[np.array([mask[m].sum() > len(m) / 2 for m in members])])
    return Boxes.concatenate(parts)


def lane_evidence(boxes: Boxes, passing: Boxes) -> Boxes:
    """Return the boxes that may lay out lanes: those of tracks that move.

    Frames that are seconds apart give no such tracks. Then the `passing` boxes serve, which come
    and go. Vehicles that never leave are the last resort, since clutter does not leave either.
    """
    moves = np.zeros(len(boxes), bool)
    for id in np.unique(boxes.id[boxes.id > 0]):
        track = np.flatnonzero(boxes.id == id)
        span_m = np.linalg.norm(np.ptp(boxes.centre_m[track, :2], axis=0))
        # The centre of a long box that stands may wander along it.
        moves[track] = len(track) >= _LEAST_BOXES and span_m > max(
            _MOVED_M, boxes.size_m[track, 0].max() / 2
        )
    if np.isin(boxes.class_name[moves], VEHICLES).any():
        return boxes[moves]
    evidence = Boxes.concatenate([boxes[moves], passing])
    standing = boxes[np.isin(boxes.class_name, VEHICLES)]
    if np.isin(evidence.class_name, VEHICLES).any() or not len(standing):
        return evidence
    log.warning(
        "no vehicle moves in this recording, so the lanes follow vehicles that stand, which may be "
        "false positives. Record for longer, or give --road."
    )
    return Boxes.concatenate([evidence, standing])
