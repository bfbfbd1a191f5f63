"""Draws 3D boxes on camera images, and arranges the images in a grid."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from polecast.core.frame import CameraFrame
from polecast.core.geometry.boxes import EDGES, Boxes
from polecast.core.geometry.pose import invert
from polecast.viewing.render import font
from polecast.viewing.scene import BACKDROP, class_colours

_ALONG_EDGE = np.linspace(0, 1, 9)[:, None]  # distortion bends an edge


def image_grid(
    frames: Sequence[CameraFrame], world_boxes: Boxes, width: int, slots: int
) -> Image.Image:
    """Arrange images in a grid of `slots` cells. An image without labels shows `world_boxes`."""
    columns = slots if slots <= 3 else 2 if slots == 4 else 3
    cell = (width // columns, width // columns * 9 // 16)
    sheet = Image.new("RGB", (width, cell[1] * -(-slots // columns)), BACKDROP)
    for k, frame in enumerate(frames):
        boxes = (
            world_boxes.transformed(invert(frame.world_from_sensor))
            if frame.labels is None
            else frame.labels
        )
        picture = draw_photo(frame, boxes, cell)
        ImageDraw.Draw(picture).text(
            (8, 6),
            f"{frame.unit}/{frame.sensor}",
            "white",
            font(15),
            stroke_width=2,
            stroke_fill=BACKDROP,
        )
        sheet.paste(
            picture,
            (k % columns * cell[0] + (cell[0] - picture.width) // 2, k // columns * cell[1]),
        )
    return sheet


def draw_photo(frame: CameraFrame, boxes: Boxes, within: tuple[int, int]) -> Image.Image:
    """Scale an image to fit `within` pixels, and draw boxes that are in the camera frame."""
    scale = min(np.divide(within, frame.lens.size))
    size = [max(round(side * scale), 1) for side in frame.lens.size]
    image = Image.fromarray(frame.colour).resize(
        (2 * size[0], 2 * size[1]), Image.Resampling.BILINEAR
    )
    draw, ends_m = ImageDraw.Draw(image), boxes.corners_m()[:, EDGES, None]
    lines = (
        (
            frame.lens.project(ends_m[:, :, 0] * (1 - _ALONG_EDGE) + ends_m[:, :, 1] * _ALONG_EDGE)
            + 0.5
        )
        * 2
        * scale
    )
    for edges, colour in zip(lines, class_colours(boxes).tolist(), strict=True):
        for edge in edges:
            if len(edge := edge[(np.abs(edge) < 1e5).all(axis=1)]) > 1:
                draw.line(edge.ravel().tolist(), tuple(colour), width=2)
    return image.reduce(2)
