"""Reads and writes LGSVL's sensor JSON, which says where sensors are mounted."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polecast.bridge import unity
from polecast.bridge.lgsvl.releases import Release
from polecast.bridge.messages.common import parsing, plain_topic
from polecast.bridge.profiles import Profile
from polecast.bridge.topics import folder_for, namespace
from polecast.core.errors import PolecastError
from polecast.core.files.text import read_json
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.geometry.pose import invert, make_pose, transform_points
from polecast.core.names import normalise_name, safe_folder_name
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Camera, Lidar, LidarModel
from polecast.scenarios.units import Unit

log = logging.getLogger(__name__)

_LIDAR_TYPES = ("lidar", "lidarsensor")
_CAMERA_TYPES = ("colorcamera", "colorcamerasensor")
_TRUTH_TYPES = ("3dgroundtruth", "groundtruth3dsensor", "perceptionsensor3d", "3dperception")


@dataclass(frozen=True, eq=False)
class LidarMount:
    """A LiDAR, and the ground-truth sensor that labels it."""

    unit: str
    sensor: str
    topic: str
    world_from_sensor: np.ndarray
    range_m: tuple[float, float]
    rate_hz: float
    boxes_topic: str | None
    world_from_boxes: np.ndarray
    is_local: bool = False  # the poses are in its vehicle's frame
    labelled_region_m: list[tuple[float, float]] | None = None


@dataclass(frozen=True, eq=False)
class CameraMount:
    """A camera's topic, pose and lens."""

    unit: str
    sensor: str
    topic: str
    world_from_sensor: np.ndarray
    lens: Lens


def mounts_from_scenario(scenario: Scenario) -> list[LidarMount | CameraMount]:
    """Return the scenario's sensors, with the poses in its world frame that it asks for."""
    mounts: list[LidarMount | CameraMount] = [
        CameraMount(
            u.name,
            s.name,
            f"{namespace(u.name, s.name)}/image/compressed",
            u.world_from_sensor(s),
            s.lens(),
        )
        for u, s in scenario.mounts()
        if isinstance(s, Camera)
    ]
    for unit, sensor in scenario.lidars():
        prefix, pose = namespace(unit.name, sensor.name), unit.world_from_sensor(sensor)
        range_m = sensor.resolve_model().range_m
        mounts.append(
            LidarMount(
                unit.name,
                sensor.name,
                f"{prefix}/points",
                pose,
                range_m,
                scenario.rate_hz,
                f"{prefix}/detections",
                pose,
            )
        )
    return mounts


def mounts_from_json(path: Path, profile: Profile) -> list[LidarMount | CameraMount]:
    """Read one vehicle's sensors, with their poses in the frame of the JSON's transforms.

    From 2020.06 that is the vehicle's BaseLink, which is above the ground. Before, it is its root.
    """
    entries = read_json(path)
    with parsing(f"{path}: the sensor list"):
        entries = entries["sensors"] if isinstance(entries, dict) else entries
        by_name = {entry["name"]: entry for entry in entries}

        def of_type(types: Sequence[str]) -> list[tuple[dict[str, Any], np.ndarray]]:
            chosen = [
                e
                for e in entries
                if normalise_name(str(e.get("type") or e["plugin"]["type"])) in types
            ]
            return [
                ({"name": e["name"], **(e.get("params") or {})}, _pose(e, by_name)) for e in chosen
            ]

        truths = of_type(_TRUTH_TYPES)
        mounts: list[LidarMount | CameraMount] = []
        for params, pose in of_type(_LIDAR_TYPES):
            topic = plain_topic(params.get("Topic", ""))
            names = folder_for(topic, params.get("Frame", ""))
            if topic.count("/") < 2:
                names = (
                    safe_folder_name(path.stem) or names[0],
                    safe_folder_name(params["name"]) or names[1],
                )
            range_m = (float(params.get("MinDistance", 0.5)), float(params.get("MaxDistance", 100)))
            rate_hz = float(params.get("RotationFrequency", 5))
            mount = LidarMount(*names, topic, pose, range_m, rate_hz, None, pose, is_local=True)
            if truths:
                truth, at = min(truths, key=lambda t: np.abs(t[1] - mount.world_from_sensor).sum())
                mount = _with_truth(mount, truth, at, profile)
            mounts.append(mount)
        for params, pose in of_type(_CAMERA_TYPES):
            topic = plain_topic(params.get("Topic", ""))
            unit, name = folder_for(topic, params.get("Frame", ""), "camera")
            width, height = int(params.get("Width", 1920)), int(params.get("Height", 1080))
            focal_px = height / 2 / np.tan(np.radians(float(params.get("FieldOfView", 60))) / 2)
            unit = mounts[0].unit if mounts else unit  # one vehicle is one unit
            lens = Lens.centred(width, height, focal_px)
            mounts.append(CameraMount(unit, name, topic, pose @ MOUNT_FROM_CAMERA, lens))
    if not mounts:
        raise PolecastError(
            f"{path}: has no Lidar and no Color Camera. Give the unit's sensor JSON."
        )
    return mounts


def _with_truth(
    mount: LidarMount, params: dict[str, Any], pose: np.ndarray, profile: Profile
) -> LidarMount:
    topic = plain_topic(params.get("Topic", ""))
    mount = dataclasses.replace(mount, boxes_topic=topic, world_from_boxes=pose)
    range_m = float(params.get("MaxDistance", 100)) / (2 if profile.truth_in_a_cube else 1)
    sensor_from_world = invert(mount.world_from_sensor)
    up = sensor_from_world[:3, 2]
    if not 0 < range_m < mount.range_m[1] or abs(up[2]) < 0.1:
        return mount
    square_m = range_m * np.array([[1.0, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
    outline_m = transform_points(sensor_from_world @ pose, square_m)
    # An outline lies in the sensor's own plane, straight above or below what it bounds.
    outline_m = (outline_m - np.outer(outline_m[:, 2] / up[2], up)).round(3)
    return dataclasses.replace(mount, labelled_region_m=[(x, y) for x, y, _ in outline_m.tolist()])


def _pose(entry: dict[str, Any], by_name: dict[str, Any]) -> np.ndarray:
    """Return `vehicle_from_sensor`, composed through any parent sensors."""
    pose = np.eye(4)
    for _ in by_name:
        given = entry.get("transform") or {}
        values = [float(given.get(key, 0)) for key in ("x", "y", "z", "pitch", "yaw", "roll")]
        if not np.isfinite(values).all():
            raise ValueError(f"the transform of '{entry['name']}' is not finite")
        pose = (
            make_pose(unity.position_from_unity(values[:3]), unity.rpy_from_unity_euler(values[3:]))
            @ pose
        )
        if not entry.get("parent"):
            return pose
        if entry["parent"] not in by_name:
            raise ValueError(f"the parent '{entry['parent']}' is not in it")
        entry = by_name[entry["parent"]]
    raise ValueError("its parents form a loop")


def sensor_json(unit: Unit, rate_hz: float, release: Release) -> list[dict[str, Any]]:
    """Return the sensor configuration of the stock car at the unit's position, with yaw 0."""
    entries = []
    for sensor in unit.sensors:
        prefix, frame = namespace(unit.name, sensor.name), f"{unit.name}/{sensor.name}"
        offset_m = np.subtract((*sensor.offset_m, sensor.height_m), release.stock_base_link_m)
        position = unity.position_to_unity(offset_m)
        angles = unity.rpy_to_unity_euler(
            np.radians([sensor.roll_deg, sensor.pitch_deg, sensor.yaw_deg])
        )
        values = (np.round([*position, *angles], 9) + 0.0).tolist()
        transform = dict(zip(("x", "y", "z", "pitch", "yaw", "roll"), values, strict=True))
        if isinstance(sensor, Camera):
            params = _camera_params(sensor, rate_hz) | {
                "Topic": f"{prefix}/image/compressed",
                "Frame": frame,
            }
            entries.append(
                {
                    "type": "Color Camera",
                    "name": sensor.name,
                    "params": params,
                    "transform": transform,
                }
            )
            continue
        model = sensor.resolve_model()
        _check_lidar(frame, sensor, model, release)
        lidar = {
            **_beam_params(model.elevations_deg, release),
            "MeasurementsPerRotation": round(360 / model.azimuth_step_deg),
            "MinDistance": model.range_m[0],
            "MaxDistance": model.range_m[1],
            "RotationFrequency": rate_hz,
            "Compensated": True,
            "Topic": f"{prefix}/points",
            "Frame": frame,
        }
        if model.horizontal_fov_deg < 360 and release.has_horizontal_fov:
            lidar["HorizontalAngle"] = model.horizontal_fov_deg
        truth = {
            "Frequency": rate_hz,
            "MaxDistance": model.range_m[1] * (2 if release.profile.truth_in_a_cube else 1),
            "Topic": f"{prefix}/detections",
            "Frame": frame,
        }
        entries += [
            {"type": "Lidar", "name": sensor.name, "params": lidar, "transform": transform},
            {
                "type": "3D Ground Truth",
                "name": f"{sensor.name} ground truth",
                "params": truth,
                "transform": transform,
            },
        ]
    return entries


def _beam_params(elevations_deg: Sequence[float], release: Release) -> dict[str, Any]:
    count, lowest = len(elevations_deg), elevations_deg[0]
    span_deg = elevations_deg[-1] - lowest
    params: dict[str, Any] = {"LaserCount": count}
    if not span_deg:  # LGSVL divides by the span of the angles
        params["LaserCount"], span_deg = 1, 1.0
    elif release.has_beam_angles:
        params["VerticalRayAngles"] = list(elevations_deg)
    else:  # the highest of evenly spaced beams is one spacing below the top of the field of view
        span_deg *= count / (count - 1)
    centre_deg = -(lowest + span_deg / 2)  # positive looks down
    return params | {"FieldOfView": round(span_deg, 6), "CenterAngle": round(centre_deg, 6) + 0.0}


def _check_lidar(name: str, sensor: Lidar, model: LidarModel, release: Release) -> None:
    """Refuse a LiDAR that LGSVL cannot stand in for, and warn of the settings that it lacks."""
    if model.pattern:
        raise PolecastError(
            f"{name}: {sensor.model} is a scan pattern, and LGSVL's LiDAR only spins. "
            "Choose a spinning `model`."
        )
    angles_deg = model.elevations_deg
    even_deg = np.linspace(angles_deg[0], angles_deg[-1], len(angles_deg))
    is_asked = {
        "the uneven spacing of the beams": (
            not release.has_beam_angles and not np.allclose(angles_deg, even_deg, atol=0.01)
        ),
        "the beams' azimuth offsets": any(model.azimuth_offsets_deg),
        "the limited horizontal field of view": (
            model.horizontal_fov_deg < 360 and not release.has_horizontal_fov
        ),
        "`divergence_mrad`": model.divergence_mrad,
        f"`returns: {sensor.returns}`": sensor.returns not in (None, "first"),
        "the beams' firing times": model.firing_times_s,
        "the beams' origins": model.origins_m,
        "the direction of the azimuth window": model.window_centre_deg,
    }
    if lacking := [setting for setting, asked in is_asked.items() if asked]:
        log.warning(
            "%s: LGSVL cannot simulate these, so they are left out: %s.", name, ", ".join(lacking)
        )


def _camera_params(camera: Camera, rate_hz: float) -> dict[str, Any]:
    lens = camera.lens()
    if lens != Lens.centred(*lens.size, lens.K[1, 1]):
        raise PolecastError(
            f"{camera.name}: LGSVL's camera is a centred pinhole. Remove `K`, `distortion` "
            "and `lens_model`."
        )
    vertical_fov_deg = 2 * np.degrees(np.arctan(lens.height / 2 / lens.K[1, 1]))
    size = {"Width": lens.width, "Height": lens.height}
    asked_hz = camera.rate_hz or rate_hz
    whole_hz = max(round(asked_hz), 1)
    if whole_hz != asked_hz:
        log.warning(
            "%s: LGSVL's camera needs a whole rate, so it runs at %d Hz and not at %g Hz.",
            camera.name, whole_hz, asked_hz,
        )  # fmt: skip
    return size | {"FieldOfView": float(vertical_fov_deg), "Frequency": whole_hz}
