"""This module defines the presets and a model's `config.json`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_json
from polecast.core.files.validation import refuse_newer, validate
from polecast.core.geometry.boxes import Boxes

FORMAT_VERSION = 3  # a model is written in the oldest format that can hold it
PRETRAINED = "pretrained"
SHIPPED_FOLDER = Path(__file__).with_name(PRETRAINED)
ONNX_NAMES = ("model.onnx", "refiner.onnx")
TRACKS_NAME = "tracks.onnx"
CONFIG_NAME, WEIGHTS_NAME = "config.json", "model.safetensors"
INPUTS = ("lidar", "camera", "fused")
COMPRESSIONS = (8, 32, 64)
LARGE_BACKBONE = "efficientnet_b4"
_Side = Annotated[int, Field(ge=32, le=4096)]


class Preset(BaseModel):
    """The sizes of a network and its training settings."""

    cell_m: float = Field(gt=0.01, le=5)
    pillar_points: int = Field(ge=1, le=128)
    pillar_channels: int = Field(ge=4, le=1024, multiple_of=4)
    # The channels of each backbone stage. Each stage halves the grid.
    channels: list[Annotated[int, Field(ge=4, le=2048)]] = Field(min_length=1, max_length=4)
    blocks: int = Field(ge=1, le=16)
    kernel: int = Field(ge=3, le=31)
    crop_cells: int = Field(ge=16, le=2048, multiple_of=16)
    batch: int = Field(ge=1, le=1024)
    learning_rate: float = Field(gt=0)
    image_size: tuple[_Side, _Side] = (512, 288)
    image_channels: int = Field(16, ge=4, le=512)
    image_heights_m: list[float] = Field([0.0, 0.6, 1.2, 1.8], min_length=1, max_length=16)
    # Above 0, the grid holds height slices, and a second stage sees this many points of each box.
    refiner_points: int = Field(0, ge=0, le=1024)
    # Pedestrians are learnt with at least this length and width, as people draw their boxes.
    min_pedestrian_m: float = Field(0, ge=0, le=2)
    # A sparse network computes on occupied cells only, and knows the points' history.
    is_sparse: bool = False

    @property
    def is_two_stage(self) -> bool:
        return self.refiner_points > 0

    @property
    def format_version(self) -> int:
        if self.is_sparse:
            return 3
        return 2 if self.is_two_stage else 1

    def as_learnt(self, labels: Boxes) -> Boxes:
        """The labels with pedestrians' boxes widened to the least size."""
        least_m = np.outer(labels.class_name == "pedestrian", (1, 1, 0)) * self.min_pedestrian_m
        return replace(labels, size_m=np.maximum(labels.size_m, least_m))


PRESETS = {
    "small": Preset(
        cell_m=0.4,
        pillar_points=8,
        pillar_channels=16,
        channels=[32, 64],
        blocks=2,
        kernel=7,
        crop_cells=80,
        batch=6,
        learning_rate=6e-3,
    ),
    "two-stage": Preset(
        cell_m=0.4,
        pillar_points=1,
        pillar_channels=4,
        channels=[32, 64, 96],
        blocks=1,
        kernel=5,
        crop_cells=80,
        batch=8,
        learning_rate=4e-3,
        refiner_points=48,
        min_pedestrian_m=0.7,
    ),
    "sparse": Preset(
        cell_m=0.25,
        pillar_points=1,
        pillar_channels=32,
        channels=[48, 80, 112, 112],
        blocks=2,
        kernel=3,
        crop_cells=96,
        batch=16,
        learning_rate=4e-3,
        refiner_points=64,
        min_pedestrian_m=0.7,
        is_sparse=True,
    ),
    "large": Preset(
        cell_m=0.2,
        pillar_points=20,
        pillar_channels=64,
        channels=[64, 128, 256],
        blocks=4,
        kernel=7,
        crop_cells=512,
        batch=8,
        learning_rate=2e-3,
        image_size=(960, 544),
        image_channels=64,
        image_heights_m=[0.0, 0.5, 1.0, 1.5, 2.2, 3.0],
    ),
}


class ModelConfig(BaseModel):
    """The contents of a model's `config.json`."""

    format_version: int = 1
    preset: Preset
    classes: dict[str, list[str]] = Field(min_length=1)
    range_m: float = Field(gt=0, le=500)
    inputs: str = Field("lidar", pattern=f"^({'|'.join(INPUTS)})$")
    image_backbone: str | None = None  # timm's name for it; None is the built-in small backbone
    sharing: bool = False  # whether it has learnt merged clouds, and has codecs and fusers
    training: dict[str, Any] = Field(default_factory=dict)  # what a resumed run must share
    thresholds: list[float] | None = None  # one for each class; absent until training has ended
    track_thresholds: list[float] | None = None  # for tracks, where they differ
    # For the scores of the network in `tracks.onnx`. Without them, the model has no such network.
    refined_track_thresholds: list[float] | None = None

    @property
    def least_track_scores(self) -> list[float]:
        return self.track_thresholds or self.thresholds or []

    @property
    def least_label_scores(self) -> list[float]:
        """The thresholds of the tracks that `label` writes."""
        return self.refined_track_thresholds or self.least_track_scores


def model_folder(model: str | os.PathLike[str]) -> Path:
    """The folder of that name; or for `pretrained`, if no model is there, the one that ships."""
    is_shipped = os.fspath(model) == PRETRAINED and not Path(model, CONFIG_NAME).is_file()
    return SHIPPED_FOLDER if is_shipped else Path(model)


def read_finished_config(folder: Path) -> ModelConfig:
    config = read_config(folder)
    if len(config.thresholds or ()) != len(config.classes):
        raise PolecastError(f"{folder}: its training has not ended. Run the same `train` again.")
    if len(config.least_track_scores) != len(config.classes):
        raise PolecastError(f"{folder / CONFIG_NAME}: give track_thresholds for each class.")
    if len(config.refined_track_thresholds or config.classes) != len(config.classes):
        raise PolecastError(
            f"{folder / CONFIG_NAME}: give refined_track_thresholds for each class."
        )
    return config


def read_config(folder: Path) -> ModelConfig:
    data = read_json(folder / CONFIG_NAME)
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int):
        raise PolecastError(
            f"{folder / CONFIG_NAME}: has no format_version. Give a model's folder."
        )
    refuse_newer(version, FORMAT_VERSION, folder / CONFIG_NAME)
    return validate(ModelConfig, data, folder / CONFIG_NAME)
