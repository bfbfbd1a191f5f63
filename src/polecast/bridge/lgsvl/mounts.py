"""Reads where a running LGSVL has really mounted a unit's sensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from polecast.bridge import unity
from polecast.bridge.lgsvl.api import Simulator
from polecast.bridge.lgsvl.releases import Release
from polecast.core.geometry.pose import make_pose, rpy_from_rotation
from polecast.scenarios.units import Unit

_SAME_POSE = 1e-4  # in metres and radians. The simulator's numbers have single precision.


def pose_from_api(transform: Mapping[str, Any]) -> np.ndarray:
    """Convert a transform of the API to a 4x4 pose in polecast's axes."""
    position, angles = ([transform[key][a] for a in "xyz"] for key in ("position", "rotation"))
    return make_pose(unity.position_from_unity(position), unity.rpy_from_unity_euler(angles))


def read_mounts(
    simulator: Simulator, uid: str, unit: Unit, release: Release
) -> dict[str, np.ndarray]:
    """Return the 4x4 pose, from the vehicle's root, of each sensor of the unit that it carries."""
    listed = simulator.command("vehicle/sensors/get", uid=uid)
    poses = [
        pose_from_api(simulator.command("sensor/transform/get", uid=entry["uid"]))
        for entry in listed
    ]
    by_name = {(e["type"], e["name"]): pose for e, pose in zip(listed, poses, strict=True)}
    named = [s for s in unit.sensors if release.names_lidars or s.type != "lidar"]
    mounts = {s.name: by_name[s.type, s.name] for s in named if (s.type, s.name) in by_name}
    if not release.names_lidars:
        lidars = [pose for e, pose in zip(listed, poses, strict=True) if e["type"] == "lidar"]
        # An offset that all share, such as the BaseLink, does not change the least-squares match.
        costs = [[((s.pose((0, 0, 0)) - pose) ** 2).sum() for pose in lidars] for s in unit.lidars]
        rows, columns = linear_sum_assignment(np.reshape(costs, (len(unit.lidars), len(lidars))))
        mounts |= {unit.lidars[i].name: lidars[j] for i, j in zip(rows, columns, strict=True)}
    return mounts


def shared_offset_m(unit: Unit, mounts: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the (3,) median offset of the mounts from where the unit's sensors should be."""
    offsets_m = [
        (mounts[s.name] - s.pose((0, 0, 0)))[:3, 3] for s in unit.sensors if s.name in mounts
    ]
    return np.median(offsets_m, axis=0) if offsets_m else np.zeros(3)


def with_mounts(unit: Unit, mounts: Mapping[str, np.ndarray], root_m: np.ndarray) -> Unit:
    """Return the unit with its sensors as mounted on a vehicle at `root_m` from its foot."""
    sensors = list(unit.sensors)
    for k, sensor in enumerate(sensors):
        if sensor.name not in mounts:
            continue
        pose = make_pose(root_m, (0, 0, 0)) @ mounts[sensor.name]
        if np.abs(pose - sensor.pose((0, 0, 0))).max() > _SAME_POSE:
            x_m, y_m, z_m = (pose[:3, 3].round(4) + 0.0).tolist()
            angles_deg = (np.degrees(rpy_from_rotation(pose[:3, :3])).round(4) + 0.0).tolist()
            angles = dict(zip(("roll_deg", "pitch_deg", "yaw_deg"), angles_deg, strict=True))
            sensors[k] = sensor.model_copy(
                update={"offset_m": (x_m, y_m), "height_m": z_m, **angles}
            )
    return unit.model_copy(update={"sensors": tuple(sensors)})
