"""Draws points and boxes into an image, with no display and no GPU."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from polecast.core.geometry.boxes import EDGES
from polecast.viewing.scene import BACKDROP, Scene, class_colours

TEXT = (214, 222, 232)
_SUPERSAMPLE = 2
_NEAR_M = 0.5


@dataclass(frozen=True, eq=False)
class Viewpoint:
    """A virtual camera that looks at `target_m`, where the picture is `span_m` wide."""

    target_m: np.ndarray
    span_m: float
    yaw_rad: float = np.pi / 2
    down_rad: float = np.pi / 2
    distance_m: float = 1e6  # so far that there is no perspective

    def project(self, xyz_m: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Project (..., 3) world points to (..., 2) pixels and (...) depths in metres."""
        cy = np.cos(self.yaw_rad)
        sy = np.sin(self.yaw_rad)
        cd = np.cos(self.down_rad)
        sd = np.sin(self.down_rad)
        right_down_ahead = np.array(
            [(sy, -cy, 0), (-sd * cy, -sd * sy, -cd), (cd * cy, cd * sy, -sd)]
        )
        seen = (xyz_m - self.target_m) @ right_down_ahead.T
        depth_m = seen[..., 2] + self.distance_m
        scale = size[0] / self.span_m * self.distance_m / np.maximum(depth_m, _NEAR_M)
        return seen[..., :2] * scale[..., None] + np.divide(size, 2), depth_m


def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)


def render(scene: Scene, viewpoint: Viewpoint, size: tuple[int, int], dot: int = 2) -> Image.Image:
    """Draw a scene's points, boxes and sensors. `dot` is a point's width in half pixels."""
    width, height = large = (size[0] * _SUPERSAMPLE, size[1] * _SUPERSAMPLE)
    pixels, depth_m = viewpoint.project(scene.xyz_m, large)
    shown = np.flatnonzero((depth_m > _NEAR_M) & ((pixels >= 0) & (pixels < large)).all(axis=1))
    shown = shown[np.argsort(-depth_m[shown], kind="stable")]
    u, v = pixels[shown].astype(int).T
    latest = np.zeros((height + dot, width + dot), np.int32)  # nearer points have higher numbers
    numbers = np.arange(1, len(shown) + 1, dtype=np.int32)
    np.maximum.at(latest.ravel(), v * (width + dot) + u, numbers)
    # Each point covers a square of pixels, to its right and below it.
    for _ in range(dot - 1):
        latest[:, 1:] = np.maximum(latest[:, 1:], latest[:, :-1])
        latest[1:] = np.maximum(latest[1:], latest[:-1])
    palette = np.vstack([np.array(BACKDROP, np.uint8), scene.colours[shown]])
    image = Image.fromarray(palette.take(latest[dot // 2 :, dot // 2 :][:height, :width], axis=0))

    draw = ImageDraw.Draw(image)
    corners, depths_m = viewpoint.project(scene.boxes.corners_m(), large)
    for box, depth, colour in zip(
        corners, depths_m, class_colours(scene.boxes).tolist(), strict=True
    ):
        if depth.min() > _NEAR_M and np.abs(box).max() < 1e5:
            # The line from the middle of the roof to its front edge shows the heading.
            heading_line = np.array([box[1::2].mean(axis=0), box[5::2].mean(axis=0)])
            for line in (*box[EDGES], heading_line):
                draw.line(line.ravel().tolist(), tuple(colour), width=2)
    named = set()
    ground_z_m = np.nanpercentile(scene.xyz_m[::7, 2], 3) if len(scene.xyz_m) else 0.0
    for key, pose in scene.sensors.items():
        (head, foot), depth = viewpoint.project(
            np.array([pose[:3, 3], (*pose[:2, 3], ground_z_m)]), large
        )
        if depth.min() > _NEAR_M and np.abs(head).max() < 1e5:
            draw.line([*head, *foot], "white", width=3)
            draw.ellipse([*(head - 8), *(head + 8)], "white", BACKDROP, 2)
            if (unit := key.split("/")[0]) not in named:
                named.add(unit)
                draw.text(
                    tuple(head + 12), unit, "white", font(26), stroke_width=3, stroke_fill=BACKDROP
                )
    return image.reduce(_SUPERSAMPLE)
