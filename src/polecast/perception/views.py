"""This module loads camera images, and projects the cells of a bird's-eye grid into them."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from polecast.core.files.pictures import decode, open_picture
from polecast.core.files.text import read_bytes
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.images import CameraImage
from polecast.perception.config import Preset

VIEW_FEATURES = 3
_OUTSIDE = 3.0


class Views(NamedTuple):
    """The V cameras that see any of a grid."""

    images: np.ndarray  # (V, height, width, 3) uint8
    places: np.ndarray  # (V, heights, rows, columns, 2) float32, from -1 to 1 across the picture
    maps: np.ndarray  # (V, rows, columns, VIEW_FEATURES) the line of sight, and how steep it is


def load_picture(path: Path, size: tuple[int, int]) -> np.ndarray:
    data = read_bytes(path)
    try:
        image = open_picture(io.BytesIO(data), path)
        image.draft("RGB", size)  # a JPEG is decoded at a fraction of its size
        return np.asarray(image.convert("RGB").resize(size, Image.Resampling.BILINEAR))
    except OSError:
        return decode(data, path)  # which names the fault


def make_views(
    images: Sequence[CameraImage],
    grid_from_sensor: np.ndarray,
    centres_m: np.ndarray,
    preset: Preset,
    load: Callable[[Path, tuple[int, int]], np.ndarray] = load_picture,
) -> Views:
    """Project the grid into each camera that sees it.

    `grid_from_sensor` includes the cloud's augmentation, so the images stay aligned with it.
    """
    columns_m = np.stack([np.insert(centres_m, 2, z_m, axis=2) for z_m in preset.image_heights_m])
    pictures, places, maps = [], [], []
    for image in images:
        assert image.camera_from_sensor is not None
        camera_from_grid = image.camera_from_sensor @ np.linalg.inv(grid_from_sensor)
        pixels = image.lens.project(transform_points(camera_from_grid, columns_m))
        if (inside := image.lens.holds(pixels)).any():
            place = 2 * (pixels + 0.5) / image.lens.size - 1
            origin_m = (grid_from_sensor @ invert(image.camera_from_sensor))[:3, 3]
            sight_m = np.insert(centres_m, 2, 0, axis=2) - origin_m
            pictures.append(load(image.path, preset.image_size))
            places.append(np.where(inside[..., None], place, _OUTSIDE))
            maps.append(sight_m / np.linalg.norm(sight_m, axis=2, keepdims=True) * (1, 1, 3))
    return Views(
        np.array(pictures, np.uint8).reshape(-1, *preset.image_size[::-1], 3),
        np.array(places, np.float32).reshape(-1, *columns_m.shape[:3], 2),
        np.array(maps, np.float32).reshape(-1, *centres_m.shape[:2], VIEW_FEATURES),
    )


def recoloured(views: Views, rng: np.random.Generator) -> Views:
    """Apply colour jitter: a random brightness, contrast and tint."""
    levels = (np.arange(256) / 255) ** np.exp(rng.normal(0, 0.15)) * np.exp(rng.normal(0, 0.1))
    table = (255 * levels * np.exp(rng.normal(0, 0.04, (3, 1)))).clip(0, 255).astype(int)
    images = [
        np.asarray(Image.fromarray(one).point(table.ravel().tolist())) for one in views.images
    ]
    return views._replace(images=np.array(images, np.uint8).reshape(views.images.shape))
