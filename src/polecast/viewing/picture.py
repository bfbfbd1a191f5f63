"""Draws a dataset as a picture or an animation."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from polecast.core.classes import CLASS_COLOURS
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim_file
from polecast.core.geometry.boxes import Boxes
from polecast.core.running.progress import Progress, silent
from polecast.datasets.reader import DatasetSource, as_dataset, dataset_paths
from polecast.viewing.animation import encode_gif, encode_png, encode_webp
from polecast.viewing.photos import image_grid
from polecast.viewing.render import TEXT, Viewpoint, font, render
from polecast.viewing.scene import BACKDROP, Scene, Timeline

_ABOVE, _PERSPECTIVE, _BAR = (680, 680), (920, 680), 34
_FORMATS = {".png": "PNG", ".gif": "GIF", ".webp": "WEBP"}
_DEFAULT_ANIMATION_FRAMES = 100
# An animation's encoded bytes are held in memory.
_MAX_ANIMATION_FRAMES = 1000


def view(
    dataset: DatasetSource,
    out: str | os.PathLike[str],
    *,
    frame: int = 0,
    frames: int | None = None,
    radius_m: float | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Path:
    """Draw all sensors of a dataset together, from above and in perspective.

    Args:
        dataset: A dataset, or its folder.
        out: The file to write. Its name must end in `.png`, `.gif` or `.webp`.
        frame: The index of the first instant to draw.
        frames: The number of instants, from 1 to 1000. The default is 1 for a `.png`, and otherwise
            up to 100.
        radius_m: Half the width of the view from above, in metres. By default the view holds most
            of the points.
        overwrite: Whether to replace `out` if it exists.
        progress: A function that is called with the task's name, the steps done and the total.

    Returns:
        The path of the written file.

    Raises:
        PolecastError: If the dataset is unreadable or empty, an argument is out of range, the
            suffix is unknown, or `out` exists and `overwrite` is false.
    """
    path = Path(out)
    if path.suffix.lower() not in _FORMATS:
        raise PolecastError(f"{path}: end the picture's name with {', '.join(_FORMATS)}.")
    dataset = as_dataset(dataset)
    if frames is None:
        frames = 1 if path.suffix.lower() == ".png" else _DEFAULT_ANIMATION_FRAMES
    if not 1 <= frames <= _MAX_ANIMATION_FRAMES:
        raise PolecastError(f"frames is {frames}. Give 1 to {_MAX_ANIMATION_FRAMES}.")
    if radius_m is not None and not 0 < radius_m < np.inf:
        raise PolecastError(f"radius is {radius_m}. Give a distance above 0.")
    with claim_file("view", path, overwrite=overwrite, inputs=dataset_paths(dataset)) as output:
        timeline = Timeline(dataset)
        timeline.check(frame)

        indices = range(frame, min(frame + frames, len(timeline.stamps_ns)))
        pictures = _pictures(timeline, indices, radius_m, progress)
        encoded = _encoded(pictures, len(indices), _FORMATS[path.suffix.lower()], timeline)
        output.write({path.name: encoded})
    return path


def _pictures(
    timeline: Timeline, indices: range, radius_m: float | None, progress: Progress
) -> Iterator[Image.Image]:
    """Draw each instant when it is asked for."""
    viewpoints = sheet = None
    for done, index in enumerate(indices, 1):
        parts, boxes = [], Boxes.create()
        if len(timeline.dataset):
            scene = timeline.scene(index)
            viewpoints, boxes = viewpoints or frame_scene(scene, radius_m), scene.boxes
            parts.append(_compose(scene, *viewpoints, timeline.caption(index)))
        if cameras := len(timeline.dataset.cameras):
            # In an animation, a slower camera's last picture stays visible, with its boxes.
            if (photos := timeline.photos(index)) or (sheet is None and len(indices) > 1):
                sheet = image_grid(photos, boxes, _ABOVE[0] + _PERSPECTIVE[0], cameras)
            parts += [sheet] if sheet else []
        progress("Pictures", done, len(indices))
        yield Image.fromarray(np.vstack([np.asarray(part) for part in parts]))


def _encoded(pictures: Iterator[Image.Image], count: int, format: str, timeline: Timeline) -> bytes:
    if count == 1:
        encoded = io.BytesIO()
        next(pictures).save(encoded, format, lossless=True)
        return encoded.getvalue()
    step_ms = np.median(np.diff(timeline.stamps_ns)) / 1e6
    duration_ms = int(np.clip(step_ms, 20, 1000))
    if format == "GIF":
        return encode_gif(pictures, duration_ms)
    if format == "WEBP":
        return encode_webp(pictures, count, duration_ms)
    return encode_png(pictures, count, duration_ms)


def frame_scene(scene: Scene, radius_m: float | None = None) -> tuple[Viewpoint, Viewpoint]:
    """Return views from above and from behind the first sensor that hold most of the points."""
    poses = np.array(list(scene.sensors.values()))
    xyz_m = scene.xyz_m[np.isfinite(scene.xyz_m).all(axis=1)][::7]
    xyz_m = xyz_m if len(xyz_m) else poses[:, :3, 3]
    middle_m = (np.median(xyz_m[:, :2], axis=0) + poses[:, :2, 3].mean(axis=0)) / 2
    if radius_m is None:
        reach_m = np.percentile(np.abs(xyz_m[:, :2] - middle_m).max(axis=1), 92)
        radius_m = float(np.clip(1.25 * reach_m, 12, 150))
    target_m = np.array([*middle_m, np.percentile(xyz_m[:, 2], 10)])
    ahead = poses[0, :3, 0] + poses[0, :3, 2] * -poses[0, 2, 0]  # defined even when looking down
    yaw_rad = float(np.arctan2(ahead[1], ahead[0])) + 0.35
    oblique = Viewpoint(target_m, 1.35 * radius_m, yaw_rad, np.radians(34), 1.4 * radius_m)
    return Viewpoint(target_m, 2 * radius_m), oblique


def _compose(scene: Scene, above: Viewpoint, oblique: Viewpoint, caption: str) -> Image.Image:
    picture = Image.new("RGB", (_ABOVE[0] + _PERSPECTIVE[0], _ABOVE[1] + _BAR), BACKDROP)
    dot = 2 if len(scene.xyz_m) > 60_000 else 3
    picture.paste(render(scene, above, _ABOVE, dot), (0, _BAR))
    picture.paste(render(scene, oblique, _PERSPECTIVE, dot), (_ABOVE[0], _BAR))
    draw = ImageDraw.Draw(picture)
    draw.line([_ABOVE[0], _BAR, _ABOVE[0], picture.height], (60, 68, 80), width=2)
    draw.text(
        (12, 8),
        f"{caption}: {len(scene.xyz_m):,} points, {len(scene.boxes)} objects",
        TEXT,
        font(16),
    )
    x = picture.width - 12.0
    for name in reversed([name for name in CLASS_COLOURS if name in scene.boxes.class_name]):
        draw.text((x, 8), name, CLASS_COLOURS[name], font(16), anchor="ra")
        x -= draw.textlength(name, font(16)) + 16
    bar_m = 10 ** np.floor(np.log10(above.span_m / 4))
    y, length = picture.height - 16, bar_m / above.span_m * _ABOVE[0]
    draw.line([16, y, 16 + length, y], TEXT, width=3)
    draw.text(
        (24 + length, y),
        f"{bar_m:g} m",
        TEXT,
        font(14),
        anchor="lm",
        stroke_width=2,
        stroke_fill=BACKDROP,
    )
    return picture
