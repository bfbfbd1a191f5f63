"""A level camera at the cloud's origin, for formats that cannot do without one."""

import functools
import io

import numpy as np

from polecast.core.boxes import Boxes

# KITTI's focal length, so that its 2D heights mean what they do there, but 142 degrees wide.
WIDTH, HEIGHT, FOCAL = 4096, 1024, 720.0
K = np.array([[FOCAL, 0, WIDTH / 2], [0, FOCAL, HEIGHT / 2], [0, 0, 1]])
CAMERA_FROM_CLOUD = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])


@functools.cache
def blank_image(format: str) -> bytes:
    from PIL import Image

    file = io.BytesIO()
    Image.new("RGB" if format == "JPEG" else "L", (WIDTH, HEIGHT)).save(file, format, optimize=True)
    return file.getvalue()


def image_boxes(boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """(N, 4) left, top, right and bottom, and (N,) the share cut off by the picture's edges.

    An object outside the picture gets a sliver at the edge, since readers ignore an empty box.
    """
    corners = boxes.corners_m() @ CAMERA_FROM_CLOUD.T
    pixels = FOCAL * corners[..., :2] / corners[..., 2:].clip(0.1) + K[:2, 2]
    whole = np.hstack([pixels.min(axis=1), pixels.max(axis=1)])
    cut = whole.clip(0, [WIDTH - 1, HEIGHT - 1] * 2)
    area, whole_area = ((b[:, 2:] - b[:, :2]).prod(axis=1) for b in (cut, whole))
    outside = (area < 1) | (boxes.centre_m[:, 0] <= 0)
    half = np.clip(
        FOCAL * boxes.size_m[:, 2] / np.linalg.norm(boxes.centre_m, axis=1).clip(1) / 2,
        1,
        HEIGHT / 2 - 1,
    )
    edge = np.where(boxes.centre_m[:, 1] > 0, 0, WIDTH - 2)
    cut[outside] = np.column_stack([edge, HEIGHT / 2 - half, edge + 1, HEIGHT / 2 + half])[outside]
    return cut, np.where(outside, 1.0, 1 - area / whole_area.clip(1))
