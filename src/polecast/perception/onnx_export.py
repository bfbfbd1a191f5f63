"""This module exports a LiDAR detector's networks to ONNX, so that they run without torch."""

import io
import warnings

import torch
from torch import Tensor, nn

from polecast.perception.config import ONNX_NAMES, ModelConfig
from polecast.perception.network import Network
from polecast.perception.pillars import MAP_FEATURES, POINT_FEATURES
from polecast.perception.refinement import BOX_INPUTS, POINT_INPUTS
from polecast.perception.slices import SLICE_FEATURES


class _FirstStage(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, maps: Tensor, *pillars: Tensor) -> Tensor:
        network = self.network
        return network.head(network.backbone(network.lidar_features(maps, *pillars)))


def onnx_files(network: Network, config: ModelConfig) -> dict[str, bytes]:
    """The files by name. The grid's size and the numbers of pillars and proposals stay free."""
    preset, network = config.preset, network.cpu().eval()
    features = SLICE_FEATURES if preset.is_two_stage else MAP_FEATURES
    inputs = {"maps": torch.zeros(1, 32, 48, features)}
    if not preset.is_two_stage:
        inputs["points"] = torch.zeros(5, preset.pillar_points, POINT_FEATURES)
        inputs["cells"] = torch.arange(5)
    files = {ONNX_NAMES[0]: _exported(_FirstStage(network).eval(), inputs)}
    if preset.is_two_stage:
        inputs = {
            "points": torch.zeros(5, preset.refiner_points, POINT_INPUTS),
            "boxes": torch.zeros(5, BOX_INPUTS + len(config.classes)),
        }
        files[ONNX_NAMES[1]] = _exported(network.refiner, inputs)
    return files


def _exported(module: nn.Module, inputs: dict[str, Tensor]) -> bytes:
    free = {name: {1: "rows", 2: "columns"} if name == "maps" else {0: "count"} for name in inputs}
    file = io.BytesIO()
    # The tracing exporter needs no further package, but warns that a newer one exists.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            module,
            tuple(inputs.values()),
            file,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=["outputs"],
            dynamic_axes=free,
            opset_version=17,
            dynamo=False,
        )
    return file.getvalue()
