"""This module exports a LiDAR detector's networks to ONNX, so that they run without torch."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from polecast.perception.columns import FOREGROUND, HISTORY_COLUMNS
from polecast.perception.config import ONNX_NAMES, ModelConfig, Preset
from polecast.perception.network import Network
from polecast.perception.pillars import MAP_FEATURES, POINT_FEATURES
from polecast.perception.refinement import BOX_INPUTS, POINT_INPUTS
from polecast.perception.slices import SLICE_FEATURES
from polecast.perception.sparse_grid import build_sparse_grid, flat_inputs
from polecast.perception.sparse_network import SparseNetwork


class _FirstStage(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, maps: Tensor, *pillars: Tensor) -> Tensor:
        network = self.network
        return network.head(network.backbone(network.lidar_features(maps, *pillars)))


def onnx_files(network: Network | SparseNetwork, config: ModelConfig) -> dict[str, bytes]:
    """The files by name. The grid's size and the numbers of cells and proposals stay free."""
    preset = config.preset
    network = network.cpu().eval()
    if isinstance(network, SparseNetwork):
        files = {ONNX_NAMES[0]: _sparse_first_stage(network, preset)}
        history = HISTORY_COLUMNS - FOREGROUND
        context = preset.channels[0]
    else:
        files = {ONNX_NAMES[0]: _dense_first_stage(network, preset)}
        history = context = 0
    if preset.is_two_stage:
        inputs = {
            "points": torch.zeros(5, preset.refiner_points, POINT_INPUTS + history),
            "boxes": torch.zeros(5, BOX_INPUTS + len(config.classes) + context),
        }
        files[ONNX_NAMES[1]] = exported(network.refiner, inputs)
    return files


def _dense_first_stage(network: Network, preset: Preset) -> bytes:
    features = SLICE_FEATURES if preset.is_two_stage else MAP_FEATURES
    inputs = {"maps": torch.zeros(1, 32, 48, features)}
    if not preset.is_two_stage:
        inputs["points"] = torch.zeros(5, preset.pillar_points, POINT_FEATURES)
        inputs["cells"] = torch.arange(5)
    return exported(_FirstStage(network).eval(), inputs)


def _sparse_first_stage(network: SparseNetwork, preset: Preset) -> bytes:
    points = np.random.default_rng(0).uniform(0, 4, (200, HISTORY_COLUMNS)).astype(np.float32)
    grid = build_sparse_grid(points, preset.cell_m, len(preset.channels))
    arrays = flat_inputs(grid.features, grid.levels)
    inputs = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return exported(network, inputs, ("outputs", "context"))


@torch.no_grad()
def exported(
    module: nn.Module, inputs: dict[str, Tensor], output_names: Sequence[str] = ("outputs",)
) -> bytes:
    """Return a module's ONNX file, traced on these inputs, whose number of rows stays free."""
    free = {name: {0: f"{name}_count"} for name in inputs}
    if "maps" in inputs:
        free["maps"] = {1: "rows", 2: "columns"}
    file = io.BytesIO()
    # The tracing exporter needs no further package, but warns that a newer one exists.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            module,
            tuple(inputs.values()),
            file,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=list(output_names),
            dynamic_axes=free,
            opset_version=17,
            dynamo=False,
        )
    return file.getvalue()
