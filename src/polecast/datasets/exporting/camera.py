"""A sample's pictures as formats want them, and a blank one for formats that cannot do without."""

import functools
import io
from dataclasses import dataclass

import numpy as np

from polecast.core.files.pictures import encode, resample
from polecast.core.files.text import read_bytes
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.images import CameraImage

CAMERA_FROM_CLOUD = invert(MOUNT_FROM_CAMERA)
_WIDEST_TANGENT, _LARGEST_SIDE = 1.8, 4096


@dataclass(frozen=True, eq=False)
class Pinhole:
    """A camera with no distortion and no skew, since the formats' readers apply neither."""

    name: str
    lens: Lens
    camera_from_cloud: np.ndarray
    source: CameraImage | None = None

    def picture(self, suffix: str) -> bytes:
        if (source := self.source) is None:
            return _blank(suffix)
        assert source.camera_from_sensor is not None
        rotation = source.camera_from_sensor[:3, :3] @ self.camera_from_cloud[:3, :3].T
        if self.lens != source.lens or not np.allclose(rotation, np.eye(3), atol=1e-6):
            return encode(resample(source.read().colour, source.lens, self.lens, rotation), suffix)
        return (
            read_bytes(source.path)
            if source.path.suffix == suffix
            else encode(source.read().colour, suffix)
        )

    def boxes_px(self, boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
        """(N, 4) left, top, right and bottom, and (N,) the share cut off by the picture's edges.

        An object outside the picture gets a sliver at the edge, since readers ignore an empty box.
        """
        (width, height), k = self.lens.size, self.lens.K
        corners = transform_points(self.camera_from_cloud, boxes.corners_m())
        centre_m = corners.mean(axis=1)
        pixels = corners[..., :2] / corners[..., 2:].clip(0.1) @ k[:2, :2].T + k[:2, 2]
        whole = np.hstack([pixels.min(axis=1), pixels.max(axis=1)])
        cut = whole.clip(0, [width - 1, height - 1] * 2)
        area, whole_area = ((b[:, 2:] - b[:, :2]).prod(axis=1) for b in (cut, whole))
        outside = (area < 1) | (centre_m[:, 2] <= 0)
        half = k[1, 1] * boxes.size_m[:, 2] / np.linalg.norm(centre_m, axis=1).clip(1) / 2
        half, edge = half.clip(1, height / 2 - 1), np.where(centre_m[:, 0] < 0, 0, width - 2)
        cut[outside] = np.column_stack([edge, height / 2 - half, edge + 1, height / 2 + half])[
            outside
        ]
        return cut, np.where(outside, 1.0, 1 - area / whole_area.clip(1))

    def levelled(self) -> "Pinhole | None":
        """Turned to look along the cloud's x, as KITTI's does. None if it looks too far away."""
        assert self.source is not None
        rotation = CAMERA_FROM_CLOUD[:3, :3] @ self.camera_from_cloud[:3, :3].T
        if rotation[2, 2] < np.cos(np.radians(55)):
            return None
        # A fisheye's edges may lie behind it, so its rectified view sets the extent.
        lens = self.lens if self.source.lens.is_fisheye else self.source.lens
        directions = lens.outline() @ rotation.T
        tangents = (directions[:, :2] / directions[:, 2:].clip(1e-3)).clip(
            -_WIDEST_TANGENT, _WIDEST_TANGENT
        )
        low = np.nanmin(tangents, axis=0)
        span = np.nanmax(tangents, axis=0) - np.nanmin(tangents, axis=0)
        focal = min(self.lens.K[0, 0], (_LARGEST_SIDE - 1) / span.max())
        width, height = np.ceil(focal * span).astype(int) + 1
        pose = CAMERA_FROM_CLOUD.copy()
        pose[:3, 3] = rotation @ self.camera_from_cloud[:3, 3]
        matrix = np.round([[focal, 0, -focal * low[0]], [0, focal, -focal * low[1]], [0, 0, 1]], 3)
        return Pinhole(self.name, Lens.create(width, height, matrix), pose, self.source)


# KITTI's focal length, so that its 2D heights mean what they do there, but 142 degrees wide.
STAND_IN = Pinhole(
    "camera", Lens.create(4096, 1024, [[720, 0, 2048], [0, 720, 512], [0, 0, 1]]), CAMERA_FROM_CLOUD
)


def pinhole(name: str, image: CameraImage, world_from_cloud: np.ndarray) -> Pinhole:
    image = image.seen_from(world_from_cloud)
    assert image.camera_from_sensor is not None
    lens = Lens.create(*image.lens.size, image.lens.K * [(1, 0, 1), (1, 1, 1), (1, 1, 1)])
    return Pinhole(name, lens, image.camera_from_sensor, image)


@functools.cache
def _blank(suffix: str) -> bytes:
    from PIL import Image

    file, format = io.BytesIO(), "PNG" if suffix == ".png" else "JPEG"
    Image.new("L" if suffix == ".png" else "RGB", STAND_IN.lens.size).save(
        file, format, optimize=True
    )
    return file.getvalue()
