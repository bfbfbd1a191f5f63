"""Reads and builds the CompressedImage, Image and CameraInfo messages of sensor_msgs."""

from dataclasses import dataclass

import numpy as np

from polecast.bridge.messages.common import Message, read_bytes
from polecast.core.files.pictures import decode, encode, suffix_of
from polecast.core.geometry.lens import FISHEYE, MAX_PIXELS, PINHOLE, Lens

COMPRESSED_TYPE, IMAGE_TYPE = "sensor_msgs/CompressedImage", "sensor_msgs/Image"
CAMERA_INFO_TYPE = "sensor_msgs/CameraInfo"
_LENS_MODELS = {
    "plumb_bob": PINHOLE,
    "rational_polynomial": PINHOLE,
    "equidistant": FISHEYE,
    "fisheye": FISHEYE,
    "kannala_brandt": FISHEYE,
}
# Each encoding's bytes a pixel, and where red, green and blue are among them.
_CHANNELS = {
    "rgb8": (3, [0, 1, 2]),
    "bgr8": (3, [2, 1, 0]),
    "rgba8": (4, [0, 1, 2]),
    "bgra8": (4, [2, 1, 0]),
    "mono8": (1, [0, 0, 0]),
}


@dataclass(frozen=True, eq=False)
class Picture:
    colour: np.ndarray
    encoded: bytes | None


def read_image(message: Message) -> Picture:
    data = read_bytes(message["data"])
    if "encoding" not in message:
        return Picture(decode(bytes(data), "a compressed image"), bytes(data))
    if message["encoding"] not in _CHANNELS:
        raise ValueError(f"its encoding is none of {', '.join(_CHANNELS)}")
    size, order = _CHANNELS[message["encoding"]]
    width = int(message["width"])
    height = int(message["height"])
    if not (width > 0 and height > 0 and width * height <= MAX_PIXELS):
        raise ValueError(f"it claims {width} x {height} pixels, where {MAX_PIXELS:,} is the limit")
    step = max(int(message.get("step") or 0), width * size)
    pixels = np.ndarray((height, width, size), np.uint8, data, strides=(step, size, 1))
    return Picture(np.ascontiguousarray(pixels[..., order]), None)


@dataclass(frozen=True, eq=False)
class CameraIntrinsics:
    raw: Lens
    rectified: Lens
    camera_from_rectified: np.ndarray


def read_camera_info(message: Message) -> CameraIntrinsics | None:
    """Return the intrinsics, or None for an uncalibrated camera, which sends zeros."""
    matrix, distortion, projection, rectification = (
        np.array(message.get(key, message.get(key.lower(), ())), dtype=float) for key in "KDPR"
    )
    if not matrix.any():
        return None
    model = _LENS_MODELS.get(str(message.get("distortion_model")).lower())
    if distortion.any() and not model:
        raise ValueError(f"its distortion model is none of {', '.join(_LENS_MODELS)}")
    size, pose = (int(message["width"]), int(message["height"])), np.eye(4)
    if rectification.any():
        pose[:3, :3] = rectification.reshape(3, 3).T
    rectified = projection.reshape(3, 4)[:, :3] if projection.any() else matrix
    return CameraIntrinsics(
        Lens.create(*size, matrix, distortion, model=model or PINHOLE),
        Lens.create(*size, rectified),
        pose,
    )


def compressed_message(header: Message, colour: np.ndarray, encoded: bytes | None) -> Message:
    data = encoded or encode(colour, ".jpg")
    return {
        "header": header,
        "format": "png" if suffix_of(data) == ".png" else "jpeg",
        "data": data,
    }


def camera_info_message(header: Message, lens: Lens, ros: int) -> Message:
    if lens.is_fisheye:
        model, count = "equidistant", 4
    elif len(lens.distortion) <= 5:
        model, count = "plumb_bob", 5
    else:
        model, count = "rational_polynomial", max(len(lens.distortion), 8)
    matrices = {
        "D": [*lens.distortion, *[0.0] * count][:count],
        "K": list(lens.matrix),
        "R": np.eye(3).ravel().tolist(),
        "P": np.column_stack([lens.K, np.zeros(3)]).ravel().tolist(),
    }
    return {
        "header": header,
        "height": lens.height,
        "width": lens.width,
        "distortion_model": model,
        **{key if ros == 1 else key.lower(): values for key, values in matrices.items()},
    }
