"""Pictures in a dataset: `<stamp>.jpg` or `.png`, with labels, depth and a mask beside it."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.pictures import decode, encode, suffix_of
from polecast.core.files.text import read_bytes, read_json
from polecast.core.frame import CameraFrame
from polecast.core.geometry.boxes import EDGES, Boxes
from polecast.core.geometry.lens import PINHOLE, Lens, as_rigid
from polecast.core.geometry.pose import invert
from polecast.datasets.labels import format_labels, read_image_labels
from polecast.datasets.manifest import SensorInfo

DEPTH_SUFFIX, MASK_SUFFIX = ".depth.png", ".mask.png"
_PICTURE_NAME = re.compile(r"[0-8][0-9]{18}\.(jpg|jpeg|png)")
_CM_PER_M = 100
_ALONG_EDGE = np.linspace(0, 1, 33)[:, None]  # distortion bends an edge


@dataclass(frozen=True, eq=False)
class CameraImage:
    """A stored image, which `read` loads. The camera's frame has x right, y down and z forward.

    Attributes:
        unit: The name of the roadside unit or vehicle that carries the sensor.
        camera: The camera's name within its unit.
        stamp_ns: The timestamp, in nanoseconds.
        path: The image file.
        lens: The camera's intrinsic calibration.
        world_from_camera: The (4, 4) rigid pose in metres, or the identity if it is unknown.
        camera_from_sensor: The (4, 4) extrinsic calibration from the LiDAR's frame to the camera's,
            in metres. It is None unless the image was listed for a point cloud.
    """

    unit: str
    camera: str
    stamp_ns: int
    path: Path
    lens: Lens
    world_from_camera: np.ndarray
    camera_from_sensor: np.ndarray | None = None

    def read(self) -> CameraFrame:
        """Load the image, with its labels, depth and mask where they exist.

        Returns:
            The camera's frame.

        Raises:
            PolecastError: A file is unreadable, or the image's size differs from the lens's.
        """

        def beside(suffix: str) -> np.ndarray | None:
            path = self.path.with_suffix(suffix)
            return decode(read_bytes(path), path, None) if path.exists() else None

        data = read_bytes(self.path)
        text = self.path.with_suffix(".txt")
        depth_cm = beside(DEPTH_SUFFIX)
        colour, depth_m = decode(data, self.path), None
        if colour.shape[1::-1] != self.lens.size:
            raise PolecastError(
                f"{self.path}: is {colour.shape[1]} x {colour.shape[0]}, but its camera is "
                f"{self.lens.width} x {self.lens.height}. Correct dataset.json or the picture."
            )
        if depth_cm is not None:
            depth_m = np.where(depth_cm, depth_cm / np.float32(_CM_PER_M), np.inf).astype(
                np.float32
            )
        labels, boxes_px = read_image_labels(text) if text.exists() else (None, None)
        return CameraFrame(
            self.unit,
            self.camera,
            self.stamp_ns,
            self.world_from_camera,
            self.lens,
            colour,
            labels,
            boxes_px,
            depth_m,
            beside(MASK_SUFFIX),
            data,
        )

    def seen_from(self, world_from_sensor: np.ndarray) -> "CameraImage":
        return replace(self, camera_from_sensor=invert(self.world_from_camera) @ world_from_sensor)


def lens_fields(lens: Lens) -> dict[str, Any]:
    """As `dataset.json` holds a camera."""
    size = {"type": "camera", "width": lens.width, "height": lens.height}
    return size | {
        "K": lens.K.tolist(),
        "distortion": list(lens.distortion),
        "lens_model": lens.model if lens.is_fisheye else None,
        "image_circle_deg": lens.image_circle_deg,
    }


def projected_boxes_px(lens: Lens, boxes: Boxes) -> np.ndarray:
    """Return the (N, 4) left, top, right and bottom of what a picture holds of each box's edges.

    The boxes are in the camera's frame. The row of one that is out of view is NaN.
    """
    ends_m = boxes.corners_m()[:, EDGES, None]
    pixels = lens.project(ends_m[:, :, 0] * (1 - _ALONG_EDGE) + ends_m[:, :, 1] * _ALONG_EDGE)
    inside = lens.holds(pixels)
    counted = inside.copy()  # with the first point beyond the picture, which marks its border
    counted[..., 1:] |= inside[..., :-1]
    counted[..., :-1] |= inside[..., 1:]
    pixels = np.where(counted[..., None], pixels.clip(-0.5, np.subtract(lens.size, 0.5)), np.nan)
    return np.hstack([np.fmin.reduce(pixels, axis=(1, 2)), np.fmax.reduce(pixels, axis=(1, 2))])


def read_notes(path: Path) -> dict[str, Any]:
    notes = read_json(path) if path.exists() else {}
    if not isinstance(notes, dict):
        raise PolecastError(f"{path}: expected a JSON object. Fix or remove it.")
    return notes


def list_pictures(folder: Path) -> dict[int, str]:
    """Names by stamp, in order. The picture is written last, so each is a whole frame."""
    if not folder.is_dir():
        return {}
    with os.scandir(folder) as entries:
        return {
            int(n[:19]): n for n in sorted(e.name for e in entries) if _PICTURE_NAME.fullmatch(n)
        }


def stored_image(root: Path, info: SensorInfo, stamp_ns: int, name: str) -> CameraImage:
    path = root / info.key / name
    given = info.model_dump() | read_notes(path.with_suffix(".json"))
    try:
        lens = Lens.create(
            given["width"],
            given["height"],
            given["K"],
            given["distortion"] or (),
            model=given["lens_model"] or PINHOLE,
            image_circle_deg=given["image_circle_deg"],
        )
        lens, pose = as_rigid(lens, np.linalg.inv(given["world_from_sensor"] or np.eye(4)))
    except (ValueError, TypeError) as error:
        raise PolecastError(f"{root}: the calibration of {info.key} is unusable: {error}") from None
    return CameraImage(
        info.unit,
        info.name,
        stamp_ns,
        path,
        lens,
        invert(pose) @ np.array(info.correction or np.eye(4)),
    )


def image_files(frame: CameraFrame, suffix: str) -> dict[str, bytes]:
    """Each file's suffix and bytes, with the picture last."""
    files = {}
    if frame.labels is not None:
        files[".txt"] = format_labels(frame.labels, frame.boxes_px).encode()
    if frame.depth_m is not None:
        depth_cm = frame.depth_m * np.float32(_CM_PER_M) + np.float32(0.5)
        files[DEPTH_SUFFIX] = encode(
            np.where(depth_cm < 2**16, depth_cm, 0).astype(np.uint16), ".png"
        )
    if frame.mask is not None:
        files[MASK_SUFFIX] = encode(frame.mask, ".png")
    data = frame.encoded or encode(frame.colour, suffix)
    return files | {suffix_of(data): data}
