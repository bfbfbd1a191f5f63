"""Reads the camera files of polecast, OpenCV (YAML, JSON and XML) and ROS (`camera_info`)."""

import json
import logging
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.errors import PolecastError
from polecast.core.files.text import parse_yaml, read_json, read_text
from polecast.core.geometry.lens import FISHEYE, PINHOLE
from polecast.core.names import normalise_name

log = logging.getLogger(__name__)
_COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6", "s1", "s2", "s3", "s4")
_FISHEYE_COEFFICIENTS = ("k1", "k2", "k3", "k4")
_PINHOLE = ("fx", "fy", "cx", "cy")
_SPELLINGS = {
    "width": "image_width",
    "height": "image_height",
    "image_size": "camera_resolution resolution",
    "K": "camera_matrix intrinsic_matrix intrinsics mtx",
    "distortion": "D dist dist_coeffs dist_coeff dist_coefs distortion_coefficients "
    "distortion_coeffs",
    **dict.fromkeys(
        ("world_from_camera", "image_circle_deg", "rvec", "tvec", *_PINHOLE, *_COEFFICIENTS), ""
    ),
}
_KEY_OF = {
    normalise_name(spelling): key
    for key, others in _SPELLINGS.items()
    for spelling in (key, *others.split())
}
_PINHOLE_MODEL = re.compile(
    r"none|pinhole|opencv|plumbbob|rationalpolynomial|radtan|radialtangential|brown(conrady)?"
)
_FISHEYE_MODEL = re.compile(r"(opencv|cv)?fisheye|equi(distant)?|kannalabrandt[48]?|kb4")
_OTHER_WIDE_MODEL = re.compile(r"fisheye|equidistant|kannala|omni|doublesphere|^(mei|ds|e?ucm)$")
_DISTORTION_KEYS = ("distortionmodel", "distortiontype")


def read_camera_keys(path: Path) -> dict[str, Any]:
    """Return a camera file's content under polecast's keys. Other keys are kept and named."""
    data = _parse(path)
    if not isinstance(data, dict):
        raise PolecastError(f"{path}: expected an object with width, height and K.")
    found: dict[str, Any] = {}
    spelt: dict[str, str] = {}
    extra = {}
    for name, value in data.items():
        if (key := _KEY_OF.get(normalise_name(name))) is None or _is_remark(key, value):
            extra[name] = value
        elif value is not None:
            value = value["data"] if isinstance(value, dict) and "data" in value else value
            if found.setdefault(key, value) != value:
                raise PolecastError(f"{path}: '{spelt[key]}' and '{name}' differ. Keep one.")
            spelt[key] = name
    models = {name: model for name, value in data.items() if (model := _model(path, name, value))}
    if len(set(models.values())) > 1:
        named = " and ".join(f"'{name}: {data[name]}'" for name in models)
        raise PolecastError(f"{path}: {named} name different lens models. Keep the right one.")
    camera = _combine(path, found, next(iter(models.values()), None))
    is_unclear = not models and "distortion" in spelt and "format_version" not in data
    if is_unclear and np.size(np.array(camera["distortion"], dtype=object)) == 4:
        log.warning(
            "%s: its four coefficients are read as a pinhole's k1, k2, p1 and p2. If cv2.fisheye "
            "gave them, add `lens_model: fisheye`.", path,
        )  # fmt: skip
    extra |= {spelt[key]: data[spelt[key]] for key in found}
    unused = [
        key
        for key in extra
        if key not in models and normalise_name(key) not in ("formatversion", "distortionmodel")
    ]
    for key in unused:
        if "distort" in key.lower() and "distortion" not in camera and _is_list(extra[key]):
            raise PolecastError(f"{path}: unknown key '{key}'. Did you mean 'distortion'?")
    if unused:
        log.warning("%s: these keys are not used: %s.", path, ", ".join(map(repr, unused)))
    return extra | camera


def _is_list(value: Any) -> bool:
    return isinstance(value, list | dict)


def _is_remark(key: str, value: Any) -> bool:
    """Whether the value cannot be what the key usually means, as in `resolution: 1080p`."""
    return key == "image_size" and not _is_list(value)


def _parse(path: Path) -> Any:
    text = read_text(path).strip()
    if text.startswith("<"):
        try:
            return _xml_value(ElementTree.fromstring(text))
        except (ElementTree.ParseError, RecursionError) as error:
            raise PolecastError(f"{path}: not valid XML: {error}.") from None
    if re.match(r'{\s*"', text) or path.suffix.lower() == ".json":
        return read_json(path)
    # OpenCV writes a directive and tags that are not YAML, and `ros2 topic echo` ends with `---`.
    text = re.sub(r"(?m)^%YAML.*|!!opencv-[\w-]+|^---\s*\Z", "", read_text(path))
    try:
        return json.loads(json.dumps(parse_yaml(text, path), default=str))  # dates become text
    except TypeError:
        raise PolecastError(f"{path}: a key is not a name. Put it in quotes.") from None


def _xml_value(element: ElementTree.Element) -> Any:
    if len(element):
        values = [_xml_value(child) for child in element]
        tags = [child.tag for child in element]
        return values if set(tags) == {"_"} else dict(zip(tags, values, strict=True))
    text = (element.text or "").strip()
    try:
        numbers = [float(word) for word in text.split()]
    except ValueError:
        return text.strip('"')
    return numbers[0] if len(numbers) == 1 else numbers


def _model(path: Path, name: str, value: Any) -> str | None:
    """Return the lens model that a key names, if it names one."""
    key, model = normalise_name(name), normalise_name(str(value or ""))
    if "fisheye" in key:
        if model in ("", "0", "00", "false"):
            return None
        if value == 1 or model in ("true", "yes"):
            return FISHEYE
    elif not model or not key.endswith(("model", "type")):
        return None
    elif _FISHEYE_MODEL.fullmatch(model):
        return FISHEYE
    elif key in (*_DISTORTION_KEYS, "lensmodel") and _PINHOLE_MODEL.fullmatch(model):
        return PINHOLE
    # Kalibr calls a fisheye's `camera_model` pinhole, and a `lens_model` may be a product's name.
    elif key not in _DISTORTION_KEYS and not _OTHER_WIDE_MODEL.search(model):
        return None
    raise PolecastError(
        f"{path}: '{name}: {value}' is a lens model that polecast does not support. Calibrate with "
        "plumb_bob, rational_polynomial or equidistant, or undistort the images and give their K."
    )


def _combine(path: Path, found: dict[str, Any], model: str | None) -> dict[str, Any]:
    """Take polecast's keys out of `found`, and build the missing ones from their parts."""

    def take(key: str, count: int) -> np.ndarray:
        try:
            return np.asarray_chkfinite(found.pop(key), float).reshape(count)
        except (ValueError, TypeError, OverflowError):
            raise PolecastError(f"{path}: {key}: expected {count} number(s).") from None

    keys = ("width", "height", "K", "distortion", "world_from_camera", "image_circle_deg")
    camera = {key: found.pop(key) for key in keys if key in found}
    if "K" not in camera and found.keys() >= set(_PINHOLE):
        fx, fy, cx, cy = (take(key, 1).item() for key in _PINHOLE)
        camera["K"] = [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]
    if "image_size" in found and not camera.keys() & {"width", "height"}:
        camera["width"], camera["height"] = take("image_size", 2).tolist()
    if "distortion" not in camera and found.keys() & set(_COEFFICIENTS):
        if "k4" in found and "p1" not in found:
            model = model or FISHEYE
        first = _FISHEYE_COEFFICIENTS if model == FISHEYE else ()
        names = dict.fromkeys((*first, *_COEFFICIENTS))  # a fisheye's others must be zero
        camera["distortion"] = [take(k, 1).item() if k in found else 0.0 for k in names]
    if model == FISHEYE:
        camera["lens_model"] = FISHEYE
    if "world_from_camera" not in camera and found.keys() >= {"rvec", "tvec"}:
        rotation = Rotation.from_rotvec(take("rvec", 3)).as_matrix().T
        pose = np.column_stack([rotation, -rotation @ take("tvec", 3)])
        camera["world_from_camera"] = pose.tolist()
    return camera
