"""Small scenarios, and references that share no code with polecast."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import polecast
from polecast.scenarios.world import build_world


def missing_tool(reason):
    (pytest.fail if os.environ.get("POLECAST_REQUIRE_TOOLS") else pytest.skip)(reason)


def program(name):
    return shutil.which(name) or missing_tool(f"{name} is not installed")


def cli(*arguments, **options):
    command = [sys.executable, "-m", "polecast", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def flat(actors=(), *, top=None, **sensor):
    """A bare plane with one ideal sensor at the origin."""
    settings = {"model": "vlp16", "height_m": 6, "ideal": True, **sensor}
    unit = {"name": "pole", "position_m": [0, 0], "sensors": [settings]}
    return {"site": {"layout": "flat"}, "actors": list(actors), "units": [unit], **(top or {})}


def box(position, size=(4.6, 1.8, 1.4), yaw=0, name="car", **more):
    return {
        "class": name,
        "shape": "box",
        "size_m": size,
        "position_m": position,
        "yaw_deg": yaw,
        **more,
    }


def first_frame(scenario):
    return next(polecast.simulate(scenario, frames=1))


def boxes_at(scenario, *times):
    world = build_world(polecast.load_scenario(scenario), 1)
    return [world.actors_at(t).boxes for t in times]


def rotation(roll, pitch, yaw, degrees=False):
    return Rotation.from_euler("ZYX", [yaw, pitch, roll], degrees=degrees).as_matrix()


def world_xyz(frame):
    return frame.xyz_m @ frame.world_from_sensor[:3, :3].T + frame.world_from_sensor[:3, 3]


def ranges(frame):
    return np.linalg.norm(frame.xyz_m.astype(float), axis=1)


def ray_grid(elevations_deg, step_deg):
    el, az = np.radians(np.meshgrid(elevations_deg, np.arange(0, 360, step_deg), indexing="ij"))
    return np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], -1).reshape(
        -1, 3
    )


def box_ranges(origin, directions, actor):
    """The slab method, for an actor as `box` gives it."""
    size, turn = np.array(actor["size_m"]), rotation(0, 0, actor["yaw_deg"], degrees=True)
    o, d = (origin - np.array([*actor["position_m"], size[2] / 2])) @ turn, directions @ turn
    with np.errstate(divide="ignore"):
        a, b = (-size / 2 - o) / d, (size / 2 - o) / d
    enter, leave = np.minimum(a, b).max(axis=1), np.maximum(a, b).min(axis=1)
    return np.where((enter <= leave) & (enter > 0), enter, np.inf)


def inside(xyz, labels, k, margin=0.0):
    local = (xyz - labels.centre_m[k]) @ rotation(*labels.rpy_rad[k])
    return (np.abs(local) <= labels.size_m[k] / 2 + margin).all(axis=1)


def pairs(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in sorted(root.glob("*/*/*"))}


def with_camera(scene, **settings):
    camera = {"type": "camera", "height_m": 6, "width": 480, "height": 270, "ideal": True}
    scene["units"][0]["sensors"].append(camera | settings)
    return scene


def camera_rays(lens):
    """Each pixel's ray at a depth of 1, by OpenCV."""
    import cv2

    pixels = np.indices(lens.size, dtype=float).T.reshape(-1, 1, 2)
    limits = {"criteria": (cv2.TERM_CRITERIA_COUNT, 50, 0)}
    undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
    xy = undistort(
        pixels.copy(), lens.K, np.array(lens.distortion or [0.0] * 4), R=None, P=None, **limits
    )
    return np.insert(xy[:, 0], 2, 1, axis=1)


def consume(format, root):
    python = Path(__file__).parents[1] / ".venv/consumers/bin/python"
    if not python.exists():
        missing_tool("the consumers' environment is missing; `make test` makes it")
    result = subprocess.run(
        [python, Path(__file__).parent / "datasets/consume.py", format, root],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])
