"""A trained model: loading it, and finding boxes in a levelled cloud."""

import os
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from polecast.core.boxes import Boxes
from polecast.core.errors import PolecastError
from polecast.core.overlap import suppress
from polecast.core.pose import wrap_angle
from polecast.perception.config import WEIGHTS_NAME, ModelConfig, read_config
from polecast.perception.groups import group_numbers
from polecast.perception.levelled import Levelled
from polecast.perception.metrics import Outcomes, Rules, match
from polecast.perception.network import STRIDE, Network, decode, peaks
from polecast.perception.pillars import gather

LEAST_SCORE = 0.05
_MOST_CANDIDATES, _MOST_IOU = 500, 0.1
_IOU_WEIGHT = 0.5


def find_device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name)
    except (RuntimeError, AssertionError, NotImplementedError):
        raise PolecastError(f"--device {name} is not available here. Use cpu.") from None
    return torch.device(name)


class Detector:
    def __init__(self, config: ModelConfig, device: str = "cpu") -> None:
        self.config = config
        self.network = Network(config.preset, len(config.classes)).to(find_device(device))
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def load(cls, folder: str | os.PathLike[str], device: str = "cpu") -> "Detector":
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
    def candidates(self, xyzi: np.ndarray) -> Boxes:
        """Boxes down to the least score. Each has its group's first class, and the group's name."""
        config, preset = self.config, self.config.preset
        xyzi = xyzi[np.hypot(xyzi[:, 0], xyzi[:, 1]) < config.range_m + 5]
        if not len(xyzi):
            return Boxes.create()
        tile_m = 16 * preset.cell_m
        corner_m = np.floor(xyzi[:, :2].min(axis=0).astype(float) / tile_m - 0.5) * tile_m
        rows, columns = 16 * np.ceil((xyzi[:, :2].max(axis=0) - corner_m) / tile_m + 0.5).astype(
            int
        )
        pillars = gather(
            xyzi, tuple(corner_m), (int(rows), int(columns)), preset.cell_m, preset.pillar_points
        )
        outputs = self.network.eval()([pillars])[0].cpu()
        heat = outputs[: len(config.classes)].sigmoid()
        group, u, v = (peaks(heat) & (heat > LEAST_SCORE / 2)).nonzero().T
        got = outputs[len(config.classes) :, u, v].T
        # Re-ranking: a box that expects to fit badly falls behind.
        scores = (
            heat[group, u, v] ** (1 - _IOU_WEIGHT) * got[:, 10].sigmoid() ** _IOU_WEIGHT
        ).numpy()
        places_m = (torch.stack([u, v], dim=1) + 0.5) * STRIDE * preset.cell_m + torch.from_numpy(
            corner_m
        )
        boxes = decode(got.double(), places_m).numpy()
        best = np.argsort(-scores, kind="stable")[:_MOST_CANDIDATES]
        best = best[
            (scores[best] >= LEAST_SCORE) & (np.hypot(*boxes[best, :2].T) <= config.range_m + 2)
        ]
        best = best[suppress(boxes[best], scores[best], _MOST_IOU)]
        names = [list(config.classes)[k] for k in group.numpy()[best]]
        return Boxes.create(
            [config.classes[name][0] for name in names],
            boxes[best, :3],
            boxes[best, 3:6],
            wrap_angle(boxes[best, 6:]) * (0, 0, 1),
            score=scores[best],
            source_class=[name * (name != config.classes[name][0]) for name in names],
        )

    def confident(self, boxes: Boxes) -> Boxes:
        thresholds = np.array(self.config.thresholds)
        return boxes[
            boxes.score >= thresholds[group_numbers(self.config.classes, boxes.class_name)]
        ]

    def outcomes(self, source: Levelled, rules: Rules, most_frames: int | None = None) -> Outcomes:
        """Every candidate against the labels, in frames spread over the source."""
        parts = []
        for index in range(
            0, len(source), -(-len(source) // (most_frames or len(source) or 1)) or 1
        ):
            if (labels := source.labels(index)) is not None:
                parts.append(
                    match(
                        index,
                        labels,
                        self.candidates(source.points(index)),
                        source.station(index),
                        rules,
                    )
                )
        if not parts:
            raise PolecastError(
                f"{source.dataset.root}: there are no labelled frames to score on. Add frames."
            )
        return Outcomes.concatenate(parts)
