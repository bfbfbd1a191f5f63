"""What every detector does around its network: from a point cloud to scored boxes."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes, count_members
from polecast.core.geometry.overlap import suppress
from polecast.core.geometry.pose import wrap_angle
from polecast.core.optional import require
from polecast.datasets.images import CameraImage
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.columns import BOX_OUTPUTS, FOREGROUND, HISTORY_COLUMNS, SIZE, YAW
from polecast.perception.config import ONNX_NAMES, ModelConfig, model_folder, read_finished_config
from polecast.perception.dataset_history import DatasetHistory
from polecast.perception.decoding import (
    MIN_SCORE,
    Candidates,
    encode,
    grid_over,
    peak_candidates,
    propose,
    voted_proposals,
)
from polecast.perception.flips import FLIPS, detect_flipped
from polecast.perception.groups import group_numbers
from polecast.perception.history import without_history
from polecast.perception.metrics import Matches, MatchingRules, match
from polecast.perception.pillars import ROAD_M, Pillars
from polecast.perception.refinement import RefinerInputs, refined_candidates, refiner_inputs
from polecast.perception.slices import thinned
from polecast.perception.sparse_grid import build_sparse_grid, flat_inputs

NMS_IOU = 0.1
_MAX_CANDIDATES, _MAX_PROPOSALS = 500, 400
_VOTE_SCORE = 0.25  # on the design sites, weaker votes took time and changed no result
_RETURNS_MARGIN_M = 0.1
# People in a crowd stand so close that their boxes overlap.
_TWO_STAGE_NMS_IOU = 0.2


class BaseDetector:
    """Subclasses run the networks, with torch or with ONNX Runtime."""

    config: ModelConfig

    def run_network(
        self, grid: Pillars, corner_m: np.ndarray, images: Sequence[CameraImage], pose: np.ndarray
    ) -> np.ndarray:
        """(classes + BOX_OUTPUTS, rows, columns). `pose` is the pictures' `level_from_sensor`."""
        raise NotImplementedError

    def run_sparse_network(self, inputs: dict[str, np.ndarray]) -> Sequence[np.ndarray]:
        """Take `flat_inputs`, and return each cell's outputs and its features."""
        raise NotImplementedError

    def run_refiner(self, inputs: RefinerInputs) -> np.ndarray:
        raise NotImplementedError

    def candidates(
        self,
        xyzi: np.ndarray,
        images: Sequence[CameraImage] = (),
        level_from_sensor: np.ndarray | None = None,
    ) -> Boxes:
        """Return all boxes that score at least `MIN_SCORE`, in the frame of the (P, 4) points.

        The points may also be those of `Snapshot.with_history`, which only a sparse network uses.
        Each box has its group's first class, and the group's name in `source_class` if it differs.
        """
        config, preset = self.config, self.config.preset
        if preset.is_sparse:
            return self._sparse_candidates(xyzi)
        xyzi = np.ascontiguousarray(xyzi[:, :FOREGROUND])
        if preset.is_two_stage:
            xyzi = thinned(xyzi, self.reach_m)
            extent_m = xyzi[xyzi[:, 2] > ROAD_M, :2]
        else:
            xyzi = xyzi[np.hypot(xyzi[:, 0], xyzi[:, 1]) < config.range_m + 5]
            extent_m = xyzi[:, :2]
        if config.inputs != "lidar":
            extent_m = np.outer([-1, 1], [config.range_m] * 2)
        if not len(extent_m):
            return Boxes.create()
        corner_m, shape = grid_over(extent_m, preset.cell_m)
        pose = np.eye(4) if level_from_sensor is None else level_from_sensor
        grid = encode(xyzi, corner_m, shape, preset)
        if not (preset.is_two_stage or len(grid.cell)) and config.inputs == "lidar":
            return Boxes.create()  # only the road is in view, and ONNX Runtime needs a pillar
        outputs = self.run_network(grid, corner_m, images, pose)
        if not preset.is_two_stage:
            return self.boxes(outputs, corner_m)
        proposals = propose(outputs, len(config.classes), corner_m, preset.cell_m, _MAX_PROPOSALS)
        if not len(proposals.boxes):
            return Boxes.create()
        corrections = self.run_refiner(refiner_inputs(xyzi, proposals, preset.refiner_points))
        return self._best(refined_candidates(proposals, corrections), _TWO_STAGE_NMS_IOU)

    def _sparse_candidates(self, points: np.ndarray) -> Boxes:
        preset = self.config.preset
        if points.shape[1] < HISTORY_COLUMNS:
            points = without_history(thinned(points, self.reach_m))
        grid = build_sparse_grid(points, preset.cell_m, len(preset.channels))
        if not len(grid.features):
            return Boxes.create()
        outputs, features = self.run_sparse_network(flat_inputs(grid.features, grid.levels))
        proposals, cells = voted_proposals(outputs, grid.centres_m, _MAX_PROPOSALS, _VOTE_SCORE)
        if not len(cells):
            return Boxes.create()
        inputs = refiner_inputs(points, proposals, preset.refiner_points)
        with_context = inputs._replace(boxes=np.hstack([inputs.boxes, features[cells]]))
        corrections = self.run_refiner(with_context)
        return self._best(refined_candidates(proposals, corrections), _TWO_STAGE_NMS_IOU)

    def final_candidates(self, points: np.ndarray) -> Boxes:
        """Return the candidates of a frame that no tracker will see.

        A sparse network is fast enough to take every flip. Its boxes with only a few returns go,
        since one frame cannot tell them from clutter.
        """
        if not self.config.preset.is_sparse:
            return self.candidates(points)
        boxes = detect_flipped(self.candidates, points, FLIPS)
        returns = count_members(boxes, points[points[:, 2] > ROAD_M], _RETURNS_MARGIN_M)
        return boxes[(returns >= MatchingRules.min_points) & (boxes.score >= MIN_SCORE)]

    @property
    def reach_m(self) -> float:
        """The range within which points are used. A box in range may reach a little beyond it."""
        return self.config.range_m + 3

    def in_frames(self, source: LevelledDataset, indices: Iterable[int]) -> Iterator[Boxes]:
        """Yield the candidates of these frames of a dataset, each in its level frame."""
        history = DatasetHistory(source, self.reach_m)
        for index in indices:
            if self.config.inputs != "lidar":
                pose = source.level_frame(index).level_from_sensor
                yield self.candidates(source.points(index), source.dataset.images(index), pose)
                continue
            ground = source.height_map(index)
            if self.config.preset.is_sparse:
                points = history.points(index, ground)
            else:
                points = ground.flattened(source.points(index))
            boxes = self.final_candidates(points)
            lift_m = np.outer(ground.z_m(boxes.centre_m[:, :2]), (0, 0, 1))
            yield replace(boxes, centre_m=boxes.centre_m + lift_m)

    def boxes(self, outputs: Any, corner_m: np.ndarray) -> Boxes:
        """Decode a one-stage network's output for one grid, as an array or a tensor on the CPU."""
        classes, cell_m = len(self.config.classes), self.config.preset.cell_m
        return self._best(peak_candidates(np.asarray(outputs), classes, corner_m, cell_m), NMS_IOU)

    def _best(self, candidates: Candidates, nms_iou: float) -> Boxes:
        """Those in range that survive non-maximum suppression."""
        (boxes, group, scores), config = candidates, self.config
        best = np.argsort(-scores, kind="stable")[:_MAX_CANDIDATES]
        best = best[
            (scores[best] >= MIN_SCORE) & (np.hypot(*boxes[best, :2].T) <= config.range_m + 2)
        ]
        best = best[suppress(boxes[best], scores[best], nms_iou)]
        names = [list(config.classes)[k] for k in group[best]]
        return Boxes.create(
            [config.classes[name][0] for name in names],
            boxes[best, :3],
            boxes[best, SIZE],
            wrap_angle(boxes[best, YAW:]) * (0, 0, 1),
            score=scores[best],
            source_class=["" if name == config.classes[name][0] else name for name in names],
        )

    def thresholds_of(self, boxes: Boxes) -> np.ndarray:
        return np.array(self.config.thresholds)[
            group_numbers(self.config.classes, boxes.class_name)
        ]

    def confident(self, boxes: Boxes) -> Boxes:
        """Keep the boxes whose score reaches the tuned threshold of their class."""
        return boxes[boxes.score >= self.thresholds_of(boxes)]

    def outcomes(
        self,
        source: LevelledDataset,
        rules: MatchingRules,
        max_frames: int | None = None,
        *,
        is_tuning: bool = False,
    ) -> Matches:
        """Match the candidates to the labels, in frames that are spread evenly over the source.

        For tuning thresholds, the labels have the sizes that the model was taught.
        """
        parts = []
        indices = [k for k in source.spread(max_frames).tolist() if source.dataset.is_labelled(k)]
        for index, found in zip(indices, self.in_frames(source, indices), strict=True):
            if (labels := source.labels(index)) is not None:
                labels = self.config.preset.as_learnt(labels) if is_tuning else labels
                parts.append(match(index, labels, found, source.level_frame(index), rules))
        if not parts:
            raise PolecastError(
                f"{source.dataset.root}: there are no labelled frames to score on. Add frames."
            )
        return Matches.concatenate(parts)


class OnnxFile:
    """One network of a model folder, run by ONNX Runtime."""

    def __init__(self, path: Path, threads: int | None) -> None:
        import onnxruntime

        self._path = path
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads or _usable_cores()
        options.log_severity_level = 4
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            model = path.read_bytes()
            self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
        except Exception:  # ONNX Runtime's errors share no base class
            raise self.damaged() from None

    def run(self, inputs: dict[str, np.ndarray]) -> list[np.ndarray]:
        """Return the outputs. Inputs that the network does not use are left out."""
        try:
            used = {one.name: inputs[one.name] for one in self._session.get_inputs()}
            return self._session.run(None, used)
        except Exception:
            raise self.damaged() from None

    def damaged(self) -> PolecastError:
        return PolecastError(
            f"{self._path}: is missing, damaged, or not of this config. Copy it again."
        )


class OnnxDetector(BaseDetector):
    def __init__(
        self, folder: Path, threads: int | None = None, config: ModelConfig | None = None
    ) -> None:
        """Training gives the `config` of a model that it has not finished."""
        self.config = config or read_finished_config(folder)
        self._first_stage = OnnxFile(folder / ONNX_NAMES[0], threads)
        if self.config.preset.is_two_stage:
            self._second_stage = OnnxFile(folder / ONNX_NAMES[1], threads)

    def run_network(
        self, grid: Pillars, corner_m: np.ndarray, images: Sequence[CameraImage], pose: np.ndarray
    ) -> np.ndarray:
        inputs = {"maps": grid.maps[None], "points": grid.points, "cells": grid.cell}
        outputs = self._first_stage.run(inputs)[0][0]
        self._check_width(len(outputs))
        return outputs

    def run_sparse_network(self, inputs: dict[str, np.ndarray]) -> Sequence[np.ndarray]:
        results = self._first_stage.run(inputs)
        self._check_width(results[0].shape[1])
        return results

    def _check_width(self, outputs_a_cell: int) -> None:
        if outputs_a_cell != len(self.config.classes) + BOX_OUTPUTS:
            raise self._first_stage.damaged()

    def run_refiner(self, inputs: RefinerInputs) -> np.ndarray:
        return self._second_stage.run(inputs._asdict())[0]


def _usable_cores() -> int:
    import loky

    return min(int(loky.cpu_count()), 8)


def check_min_score(min_score: float | None) -> None:
    if min_score is not None and not 0 <= min_score <= 1:
        raise PolecastError(f"--min-score is {min_score:g}. Give 0 to 1.")


def load_detector(model: str | os.PathLike[str], device: str = "cpu") -> BaseDetector:
    """A model folder or `pretrained`. On the CPU it runs without torch if it has ONNX files."""
    folder = model_folder(model)
    if device == "cpu" and (folder / ONNX_NAMES[0]).exists():
        return OnnxDetector(folder)
    read_finished_config(folder)
    for module in ("torch", "safetensors"):
        require(module, "train")
    from polecast.perception.detector import Detector

    return Detector.load(folder, device)
