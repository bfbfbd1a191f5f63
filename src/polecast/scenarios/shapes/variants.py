"""Chooses and builds the variants of the built-in shapes.

A variant's name is its shape's name with a suffix: `saloon.3-0` is the fourth saloon with the first
finish, and `child.1-5` is the second child at the sixth phase of the gait.
"""

import bisect
import functools
import itertools
from dataclasses import replace

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.seeds import stream, stream_key
from polecast.scenarios.shapes.catalogue import RGB, SHAPES
from polecast.scenarios.shapes.walkers import Walker

VEHICLE_MODELS, WALKER_MODELS, GAIT_PHASES = 8, 4, 8
STANDING = GAIT_PHASES  # the pose that follows the phases
# The finishes after the plain one. Each replaces one material with another.
_FINISHES = (
    (Material.GLASS, Material.CLEAR_GLASS),
    (Material.PAINT, Material.GLOSSY_PAINT),
    (Material.PAINT, Material.MIRROR_PAINT),
)
# The share of the plain finish and of each other. benchmarks/realism.py compares the result with
# labelled recordings. Only cars count as dark, since too few other vehicles were measured.
_DARK_SHARES, _LIGHT_SHARES = (0.2, 0.25, 0.3, 0.25), (0.3, 0.5, 0.2, 0.0)
_DARK_BELOW = 80  # the mean of red, green and blue
_STRIDE_PER_HEIGHT = 0.82  # two steps
_WALKS_FROM_MPS = 0.2


def shape_name(variant: str) -> str:
    """Return the name of a variant's shape. Any other name is returned as it is."""
    name, _, suffix = variant.rpartition(".")
    return name if name in SHAPES and suffix.replace("-", "", 1).isdecimal() else variant


def choose_model(name: str, id: int, size_m: np.ndarray, colour: RGB) -> str:
    """Return the variant that a body keeps for life. A walker's name still lacks its pose."""
    shape = SHAPES.get(name)
    if shape is None or shape.vary is None:
        return name
    key = stream_key(0, "variant", int(id), [round(side_m, 3) for side_m in size_m.tolist()])
    model, finish = (part / 2**32 for part in divmod(key, 2**32))
    if isinstance(shape.vary, Walker):
        return f"{name}.{int(model * WALKER_MODELS)}-"
    is_dark = shape.class_name == "car" and sum(map(int, colour)) < 3 * _DARK_BELOW
    shares = _DARK_SHARES if is_dark else _LIGHT_SHARES
    state = bisect.bisect(list(itertools.accumulate(shares[:-1])), finish)
    return f"{name}.{int(model * VEHICLE_MODELS)}-{state}"


def choose_poses(
    id: np.ndarray, height_m: np.ndarray, poses: np.ndarray, speed_mps: np.ndarray
) -> np.ndarray:
    """Return the (N,) phases of the gait at (N, 4) poses of x, y, z and yaw.

    The phase follows the distance along the heading, so it needs no memory of earlier frames. The
    heading is rounded, or else the smallest turn far from the origin would scramble the phase.
    """
    sector_rad, offset = np.pi / 4, id * 0.618 % 1
    yaw_rad = (np.rint(poses[:, 3] / sector_rad - offset) + offset) * sector_rad
    along_m = poses[:, 0] * np.cos(yaw_rad) + poses[:, 1] * np.sin(yaw_rad)
    strides = along_m / (_STRIDE_PER_HEIGHT * height_m) + offset
    phases = np.floor(strides * GAIT_PHASES).astype(np.int64) % GAIT_PHASES
    return np.where(speed_mps < _WALKS_FROM_MPS, STANDING, phases)


@functools.cache
def built_in_unit_mesh(variant: str) -> Mesh:
    """Return a built-in shape, or a variant of one, in the unit cube."""
    name = shape_name(variant)
    shape = SHAPES[name]
    if name == variant or shape.vary is None:
        return shape.build().in_unit_cube()
    model, state = map(int, variant.rpartition(".")[2].split("-"))
    if isinstance(shape.vary, Walker):
        return _walker_poses(name, shape.vary, model)[state]
    if state == 0:
        return shape.vary(stream(0, "model", name, model)).in_unit_cube()
    mesh = built_in_unit_mesh(f"{name}.{model}-0")
    old, new = _FINISHES[state - 1]
    material = np.where(mesh.material == old, new, mesh.material)
    return replace(mesh, material=material.astype(np.uint8))


@functools.cache
def _walker_poses(name: str, walker: Walker, model: int) -> list[Mesh]:
    """All poses share one box, so that the body keeps its size while its limbs move."""
    phases_rad = [*(np.arange(GAIT_PHASES) * 2 * np.pi / GAIT_PHASES), None]
    poses = [walker(stream(0, "model", name, model), phase_rad) for phase_rad in phases_rad]
    ends = np.cumsum([len(pose.vertices_m) for pose in poses])
    vertices = np.split(merge(poses).in_unit_cube().vertices_m, ends[:-1])
    return [replace(pose, vertices_m=v) for pose, v in zip(poses, vertices, strict=True)]
