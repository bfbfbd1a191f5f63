"""This module loads a trained model and detects boxes in a levelled point cloud."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import suppress
from polecast.core.geometry.pose import wrap_angle
from polecast.datasets.images import CameraImage
from polecast.perception.columns import IOU_LOGIT, SIZE, YAW
from polecast.perception.config import WEIGHTS_NAME, ModelConfig, read_config
from polecast.perception.groups import group_numbers
from polecast.perception.levelled import LevelledDataset
from polecast.perception.metrics import Matches, MatchingRules, match
from polecast.perception.network import STRIDE, Network, cell_centres_m, decode, peaks
from polecast.perception.pillars import build_pillars
from polecast.perception.views import make_views

MIN_SCORE = 0.05
_MAX_CANDIDATES, MOST_IOU = 500, 0.1
_IOU_WEIGHT = 0.5


def find_device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name)
    except (RuntimeError, AssertionError, NotImplementedError):
        raise PolecastError(f"--device {name} is not available here. Use cpu.") from None
    return torch.device(name)


def grid_over(xy_m: np.ndarray, cell_m: float) -> tuple[np.ndarray, tuple[int, int]]:
    """The corner and shape of a grid of whole tiles, with a margin around these points."""
    tile_m = 16 * cell_m
    corner_m = np.floor(xy_m.min(axis=0).astype(float) / tile_m - 0.5) * tile_m
    rows, columns = 16 * np.ceil((xy_m.max(axis=0) - corner_m) / tile_m + 0.5)
    return corner_m, (int(rows), int(columns))


class Detector:
    """A network with its configuration, and the decoding of its outputs into boxes."""

    def __init__(self, config: ModelConfig, device: str = "cpu") -> None:
        self.config = config
        self.network = Network(config).to(find_device(device))
        # torch's type hints leave this form out.
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def load(cls, folder: str | os.PathLike[str], device: str = "cpu") -> "Detector":
        """Load a model folder whose training has ended."""
        detector, path = cls(read_config(Path(folder)), device), Path(folder, WEIGHTS_NAME)
        if len(detector.config.thresholds or ()) != len(detector.config.classes):
            raise PolecastError(
                f"{folder}: its training has not ended. Run the same `train` again."
            )
        try:
            detector.network.load_state_dict(load_file(path))
        except (OSError, SafetensorError, RuntimeError):
            raise PolecastError(
                f"{path}: is missing, damaged, or not of this config. Copy it again."
            ) from None
        return detector

    @torch.no_grad()
    def candidates(
        self,
        xyzi: np.ndarray,
        images: Sequence[CameraImage] = (),
        level_from_sensor: np.ndarray | None = None,
    ) -> Boxes:
        """Return all boxes that score at least `MIN_SCORE`, in the level frame.

        Each box has its group's first class, and the group's name in `source_class` if it differs.
        """
        config, preset = self.config, self.config.preset
        xyzi = xyzi[np.hypot(xyzi[:, 0], xyzi[:, 1]) < config.range_m + 5]
        extent_m = (
            xyzi[:, :2] if config.inputs == "lidar" else np.outer([-1, 1], [config.range_m] * 2)
        )
        if not len(extent_m):
            return Boxes.create()
        corner_m, shape = grid_over(extent_m, preset.cell_m)
        pillars = build_pillars(xyzi, tuple(corner_m), shape, preset.cell_m, preset.pillar_points)
        views = []
        if config.inputs != "lidar":
            pose = np.eye(4) if level_from_sensor is None else level_from_sensor
            views = [
                make_views(images, pose, cell_centres_m(corner_m, shape, preset.cell_m), preset)
            ]
        return self.boxes(self.network.eval()([pillars], views)[0].cpu(), corner_m)

    def in_frame(self, source: LevelledDataset, index: int) -> Boxes:
        """Return the candidates of one frame of a dataset, in the level frame."""
        images = [] if self.config.inputs == "lidar" else source.dataset.images(index)
        return self.candidates(
            source.points(index), images, source.level_frame(index).level_from_sensor
        )

    def boxes(self, outputs: Tensor, corner_m: np.ndarray) -> Boxes:
        """Decode the network's output for one grid, and apply non-maximum suppression."""
        config, preset = self.config, self.config.preset
        heatmap = outputs[: len(config.classes)].contiguous().sigmoid()
        group, u, v = (peaks(heatmap) & (heatmap > MIN_SCORE / 2)).nonzero().T
        box_outputs = outputs[len(config.classes) :, u, v].T
        # The predicted IoU rectifies the score, as in AFDetV2 (Hu et al., 2022).
        scores = (
            heatmap[group, u, v] ** (1 - _IOU_WEIGHT)
            * box_outputs[:, IOU_LOGIT].sigmoid() ** _IOU_WEIGHT
        ).numpy()
        centres_m = (torch.stack([u, v], dim=1) + 0.5) * STRIDE * preset.cell_m + torch.from_numpy(
            corner_m
        )
        boxes = decode(box_outputs.double(), centres_m).numpy()
        best = np.argsort(-scores, kind="stable")[:_MAX_CANDIDATES]
        best = best[
            (scores[best] >= MIN_SCORE) & (np.hypot(*boxes[best, :2].T) <= config.range_m + 2)
        ]
        best = best[suppress(boxes[best], scores[best], MOST_IOU)]
        names = [list(config.classes)[k] for k in group.numpy()[best]]
        return Boxes.create(
            [config.classes[name][0] for name in names],
            boxes[best, :3],
            boxes[best, SIZE],
            wrap_angle(boxes[best, YAW:]) * (0, 0, 1),
            score=scores[best],
            source_class=[name * (name != config.classes[name][0]) for name in names],
        )

    def confident(self, boxes: Boxes) -> Boxes:
        """Keep the boxes whose score reaches the tuned threshold of their class."""
        thresholds = np.array(self.config.thresholds)
        return boxes[
            boxes.score >= thresholds[group_numbers(self.config.classes, boxes.class_name)]
        ]

    def outcomes(
        self, source: LevelledDataset, rules: MatchingRules, max_frames: int | None = None
    ) -> Matches:
        """Match the candidates to the labels, in frames that are spread evenly over the source."""
        parts = []
        for index in source.spread(max_frames).tolist():
            if (labels := source.labels(index)) is not None:
                parts.append(
                    match(
                        index,
                        labels,
                        self.in_frame(source, index),
                        source.level_frame(index),
                        rules,
                    )
                )
        if not parts:
            raise PolecastError(
                f"{source.dataset.root}: there are no labelled frames to score on. Add frames."
            )
        return Matches.concatenate(parts)
