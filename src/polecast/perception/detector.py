"""This module runs a detector with torch."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from polecast.core.errors import PolecastError
from polecast.datasets.images import CameraImage
from polecast.perception.config import WEIGHTS_NAME, ModelConfig, model_folder, read_finished_config
from polecast.perception.decoding import cell_centres_m
from polecast.perception.inference import BaseDetector
from polecast.perception.network import Network
from polecast.perception.pillars import Pillars
from polecast.perception.refinement import RefinerInputs
from polecast.perception.sparse_network import SparseNetwork
from polecast.perception.views import make_views


def find_device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name)
    except (RuntimeError, AssertionError, NotImplementedError):
        raise PolecastError(f"--device {name} is not available here. Use cpu.") from None
    return torch.device(name)


class Detector(BaseDetector):
    """A detector whose networks are torch's, so that it can be trained."""

    def __init__(self, config: ModelConfig, device: str = "cpu") -> None:
        self.config = config
        network: Any = SparseNetwork(config) if config.preset.is_sparse else Network(config)
        self.network = network.to(find_device(device), memory_format=torch.channels_last)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], device: str = "cpu") -> "Detector":
        """Load a model folder whose training has ended."""
        folder = model_folder(folder)
        detector, path = cls(read_finished_config(folder), device), folder / WEIGHTS_NAME
        try:
            detector.network.load_state_dict(load_file(path))
        except (OSError, SafetensorError, RuntimeError):
            raise PolecastError(
                f"{path}: is missing, damaged, or not of this config. Copy it again."
            ) from None
        return detector

    @torch.no_grad()
    def run_network(
        self, grid: Pillars, corner_m: np.ndarray, images: Sequence[CameraImage], pose: np.ndarray
    ) -> np.ndarray:
        preset, views = self.config.preset, []
        if self.config.inputs != "lidar":
            centres_m = cell_centres_m(corner_m, grid.maps.shape[:2], preset.cell_m)
            views = [make_views(images, pose, centres_m, preset)]
        return self.network.eval()([grid], views)[0].cpu().numpy()

    @torch.no_grad()
    def run_sparse_network(self, inputs: dict[str, np.ndarray]) -> Sequence[np.ndarray]:
        tensors = (
            torch.from_numpy(one).to(self.network.head.weight.device) for one in inputs.values()
        )
        return [one.cpu().numpy() for one in self.network.eval()(*tensors)]

    @torch.no_grad()
    def run_refiner(self, inputs: RefinerInputs) -> np.ndarray:
        tensors = (torch.from_numpy(one).to(self.network.head.weight.device) for one in inputs)
        return self.network.eval().refiner(*tensors).cpu().numpy()
