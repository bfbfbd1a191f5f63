"""Refines a camera's extrinsic calibration from its JSON file and a table of keypoints."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polecast.calibration.camera_formats import read_camera_keys
from polecast.calibration.initial_pose import initial_pose
from polecast.calibration.solve import Calibration, solve
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim_file
from polecast.core.files.outputs import write_file
from polecast.core.files.table import read_table
from polecast.core.files.text import read_text
from polecast.core.files.validation import refuse_newer
from polecast.core.geometry.lens import FISHEYE, MAX_ROUNDING_STRETCH, PINHOLE, Lens, as_rigid
from polecast.core.geometry.pose import invert
from polecast.core.names import did_you_mean, find_name

PathLike = str | os.PathLike[str]
_COMMON_KEYS = ("width", "height", "K", "world_from_camera", "distortion")
_KEYS = (*_COMMON_KEYS, "image_circle_deg")
_FISHEYE_VERSION = 2  # a pinhole is still written as version 1
_COLUMNS = {"x": ("x_m",), "y": ("y_m",), "z": ("z_m",), "u": ("u_px",), "v": ("v_px",)}
_MAX_STRETCH = 0.3


def calibrate(
    camera: PathLike, keypoints: PathLike, out: PathLike | None = None, *, overwrite: bool = False
) -> Calibration:
    """Refine a camera's extrinsic calibration from keypoints, by robust Perspective-n-Point (PnP).

    Args:
        camera: A JSON file with `width`, `height`, `K`, and optionally `distortion`,
            `lens_model` and an approximate `world_from_camera`; or a camera file of OpenCV or ROS.
            The camera frame has x right, y down and z forward.
        keypoints: A CSV file with each keypoint's x, y and z in the world frame, in metres, and its
            true pixel u (to the right) and v (down). At least five are needed.
        out: The JSON file to write the refined camera to. If it is None, nothing is written.
        overwrite: Whether to replace `out` if it exists.

    Returns:
        The refined pose, and each keypoint's reprojection error before and after.

    Raises:
        PolecastError: If a file is invalid, the keypoints do not determine a pose, or `out` exists
            and `overwrite` is false.
    """
    with contextlib.ExitStack() as stack:
        if out is not None:
            inputs = _inputs(Path(camera), Path(keypoints))
            stack.enter_context(
                claim_file("calibrate", Path(out), overwrite=overwrite, inputs=inputs)
            )
        lens, world_from_camera, extra_keys = _read_camera(Path(camera))
        result = _solved(lens, world_from_camera, Path(keypoints))
        if out is not None:
            write_camera(Path(out), lens, result.world_from_camera, extra_keys)
    return result


def _solved(lens: Lens, world_from_camera: np.ndarray | None, keypoints: Path) -> Calibration:
    """Refine the pose with a file of keypoints. Without a pose, find one first."""
    table = read_table(keypoints, _COLUMNS, {"name": ("id", "label")}, headerless=list(_COLUMNS))
    values = np.column_stack([table.numbers(column) for column in _COLUMNS])
    given = table.columns.get("name", [""] * len(values))
    names = [
        f"line {line}" + f" ({name})" * bool(name)
        for line, name in zip(table.lines, given, strict=True)
    ]
    try:
        points = values[:, :3].clip(-1e9, 1e9), values[:, 3:].clip(-1e6, 1e6)
        if world_from_camera is None:
            world_from_camera = solve(
                lens, initial_pose(lens, *points), *points, names
            ).world_from_camera
        result = solve(lens, world_from_camera, *points, names)
    except PolecastError as error:
        raise PolecastError(f"{keypoints}: {error}") from None
    return result


def _inputs(camera: Path, keypoints: Path) -> Iterator[Path]:
    """A camera's JSON may be corrected in place. A file in another format would be lost."""
    yield keypoints
    if not read_text(camera).lstrip().startswith("{"):
        yield camera


def _read_camera(path: Path) -> tuple[Lens, np.ndarray | None, dict[str, Any]]:
    """Return the lens, the pose if there is one, and the extra keys that polecast does not use."""
    data = read_camera_keys(path)
    extra_keys = {key: value for key, value in data.items() if not find_name(key, _KEYS)}
    version = extra_keys.pop("format_version", 1)
    if not isinstance(version, int):
        raise PolecastError(f"{path}: format_version is {version!r}. Give a whole number.")
    refuse_newer(version, _FISHEYE_VERSION, path)
    found = {find_name(key, _KEYS): value for key, value in data.items()}
    for key, value in extra_keys.items():
        hint = did_you_mean(key, [known for known in _COMMON_KEYS if known not in found])
        if hint and len(key) > 3 and not isinstance(value, str):
            raise PolecastError(f"{path}: unknown key '{key}'. {hint}")

    def numbers(key: str, *sizes: int) -> np.ndarray:
        if found.get(key) is None and sizes:
            raise PolecastError(f"{path}: {key} is missing. Add it.")
        try:
            values = np.array(found.get(key) or (), dtype=float).ravel()
            if (sizes and len(values) not in sizes) or not (np.abs(values) < 1e9).all():
                raise ValueError
        except (ValueError, TypeError, OverflowError):
            expected = f"{sizes[0]} number(s)" if sizes else "a list of numbers"
            raise PolecastError(
                f"{path}: {key}: expected {expected}, with decimal points."
            ) from None
        return values

    has_pose = "world_from_camera" in found
    rows = numbers("world_from_camera", 16, 12) if has_pose else np.eye(4)
    pose = np.vstack([rows.reshape(-1, 4), (0, 0, 0, 1)])[:4]
    stretch = np.abs(np.linalg.svd(pose[:3, :3], compute_uv=False) - 1).max()
    if stretch > _MAX_STRETCH or not np.allclose(pose[3], (0, 0, 0, 1)):
        raise PolecastError(
            f"{path}: world_from_camera is no pose. Give its rows, with the last 0, 0, 0, 1."
        )
    try:
        size = (int(numbers(key, 1)[0]) for key in ("width", "height"))
        has_circle = found.get("image_circle_deg") is not None
        lens = Lens.create(
            next(size),
            next(size),
            numbers("K", 9),
            numbers("distortion"),
            model=FISHEYE if data.get("lens_model") == FISHEYE else PINHOLE,
            image_circle_deg=numbers("image_circle_deg", 1).item() if has_circle else None,
        )
        rigid_lens, camera_from_world = as_rigid(lens, np.linalg.inv(pose))
    except ValueError as error:
        raise PolecastError(f"{path}: {error}") from None
    if not has_pose:
        return lens, None, extra_keys
    # A tiny stretch comes from rounded digits, and must not change the intrinsics.
    return (
        rigid_lens if stretch > MAX_ROUNDING_STRETCH else lens,
        invert(camera_from_world),
        extra_keys,
    )


def write_camera(
    path: Path, lens: Lens, world_from_camera: np.ndarray, extra_keys: dict[str, Any]
) -> None:
    """Write a camera's JSON file, and keep the extra keys that it was read with."""
    data = {
        "format_version": _FISHEYE_VERSION if lens.is_fisheye else 1,
        **extra_keys,
        "width": lens.width,
        "height": lens.height,
        "K": lens.K.tolist(),
    }
    data |= {"distortion": list(lens.distortion)} if lens.distortion else {}
    data |= {"lens_model": lens.model} if lens.is_fisheye else {}
    data |= {"image_circle_deg": lens.image_circle_deg} if lens.image_circle_deg else {}
    data["world_from_camera"] = world_from_camera.tolist()
    rows = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in data.items())
    write_file(path, f"{{\n{rows}\n}}\n")
