"""The settings of a camera model, which its folder holds in `config.json`."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_json
from polecast.core.files.validation import refuse_newer, validate

FORMAT_VERSION = 1
CONFIG_NAME, WEIGHTS_NAME, VAE_NAME = "config.json", "model.safetensors", "vae.safetensors"


class CameraPreset(BaseModel):
    """The sizes of what is added to the U-Net, and how it is trained and sampled."""

    size_px: tuple[int, int]  # width and height of the pictures that the model works on
    condition_channels: int = Field(ge=4, le=1024)
    context_channels: int = Field(ge=4, le=1024)
    depth_anchors: int = Field(ge=2, le=128)
    cross_view_levels: tuple[int, ...]  # of the U-Net, where 0 is the finest
    temporal_levels: tuple[int, ...]
    context_frames: int = Field(ge=1, le=8)
    target_views: int = Field(ge=1, le=8)
    instants_a_step: int = Field(ge=1)
    views_an_instant: int = Field(ge=1)
    learning_rate: float
    sampling_steps: int = Field(ge=1, le=1000)
    guidance: float = Field(ge=0, le=30)
    temperature: float = Field(
        1.0, ge=0, le=2
    )  # scales the first noise; less gives calmer pictures
    decoder_width: int = Field(0, ge=0, le=1024)  # with 0, the U-Net's output is the picture


PRESETS = {
    "small": CameraPreset(
        size_px=(128, 72),
        condition_channels=16,
        context_channels=16,
        depth_anchors=20,
        cross_view_levels=(1, 2),
        temporal_levels=(0, 1),
        context_frames=2,
        target_views=2,
        instants_a_step=3,
        views_an_instant=2,
        learning_rate=6e-3,
        sampling_steps=4,
        guidance=1.5,
        decoder_width=96,
    ),
    "large": CameraPreset(
        size_px=(400, 224),
        condition_channels=128,
        context_channels=128,
        depth_anchors=10,
        cross_view_levels=(0, 1, 2),
        temporal_levels=(0, 1, 2),
        context_frames=3,
        target_views=2,
        instants_a_step=1,
        views_an_instant=3,
        learning_rate=8e-5,
        sampling_steps=20,
        guidance=2.0,
    ),
}


class CameraModelConfig(BaseModel):
    format_version: int = FORMAT_VERSION
    kind: Literal["camera"] = "camera"
    preset: CameraPreset
    # The arguments of diffusers' classes. With no VAE, the model works on pixels.
    unet: dict[str, Any]
    vae: dict[str, Any] | None = None
    scheduler: dict[str, Any]
    prompt_tokens: int = Field(ge=1, le=512)
    # What the training data had. The model is given nothing else.
    has_map: bool
    settings: list[tuple[str, str]]  # pairs of a weather and a time of day
    training: dict[str, Any]
    is_finished: bool = False


def read_config(folder: Path) -> CameraModelConfig:
    """Read a camera model's settings, whether or not its training has ended."""
    path = folder / CONFIG_NAME
    data = read_json(path) if path.is_file() else None
    if not isinstance(data, dict) or data.get("kind") != "camera":
        raise PolecastError(
            f"{folder} is not a camera model. Give a folder that `polecast train-camera` wrote."
        )
    refuse_newer(data.get("format_version"), FORMAT_VERSION, path)
    return validate(CameraModelConfig, data, path)
