"""Casts rays at the static scene. A pole does not move, so its rays are cast only once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.caster import make_caster
from polecast.scenarios.mesh import Mesh


class Surfaces(NamedTuple):
    """The surfaces that N rays hit."""

    range_m: np.ndarray  # (N,) float32; infinite for a miss
    cos_incidence: np.ndarray  # (N,) float32
    material: np.ndarray  # (N,) uint8
    colour: np.ndarray  # (N, 3) uint8


class StaticScene:
    """A static mesh that is prepared for ray casting.

    `near_m` is a point near the sensors. Map coordinates are too large for the caster's float32,
    so the caster works relative to that point.
    """

    def __init__(self, mesh: Mesh, near_m: np.ndarray) -> None:
        self.mesh, self.near_m = mesh, near_m
        self.caster = make_caster(mesh.vertices_m - near_m, mesh.faces) if len(mesh.faces) else None


def cast_background(
    scenes: Sequence[StaticScene],
    world_from_sensor: np.ndarray,
    directions: np.ndarray,
    normals: np.ndarray | None = None,
    origins_m: np.ndarray | None = None,
    faces: np.ndarray | None = None,
) -> Surfaces:
    """Return the nearest surface of any scene along each of a sensor's (N, 3) rays.

    If `normals` is given, it is filled with the world-frame normals that face the sensor.
    `faces` is filled likewise with the face of the first scene that each ray ends on, or -1.
    The rays leave `origins_m`, in the sensor's frame, or else the sensor's origin.
    """
    count = len(directions)
    nearest = Surfaces(
        np.full(count, np.inf, np.float32),
        np.zeros(count, np.float32),
        np.zeros(count, np.uint8),
        np.zeros((count, 3), np.uint8),
    )
    if faces is not None:
        faces[:] = -1
    world_origins_m = world_from_sensor[None, :3, 3].copy()
    if origins_m is not None and len(origins_m):
        world_origins_m = world_origins_m + origins_m @ world_from_sensor[:3, :3].T
    world_directions = directions @ world_from_sensor[:3, :3].T
    for scene in scenes:
        if scene.caster is not None:
            origins = (world_origins_m - scene.near_m).astype(np.float32)
            origins = np.tile(origins, (count // len(origins), 1))
            coarse_range_m, face = scene.caster.cast(origins, world_directions.astype(np.float32))
            mesh, before_m = scene.mesh, None if faces is None else nearest.range_m.copy()
            _keep_nearer(
                nearest,
                np.empty((0, 3), np.float32) if normals is None else normals,
                world_origins_m,
                world_directions,
                coarse_range_m,
                face,
                mesh.vertices_m,
                mesh.faces,
                mesh.material,
                mesh.colour,
            )
            if faces is not None:
                is_nearer = nearest.range_m < before_m
                faces[is_nearer] = face[is_nearer] if scene is scenes[0] else -1
    return nearest


@njit(cache=True, error_model="numpy")
def _keep_nearer(
    nearest: Surfaces,
    normals: np.ndarray,
    origins_m: np.ndarray,  # one row, or a row for each ray
    world_directions: np.ndarray,
    coarse_range_m: np.ndarray,
    face: np.ndarray,
    vertices_m: np.ndarray,
    faces: np.ndarray,
    material: np.ndarray,
    colour: np.ndarray,
) -> None:
    for i in range(len(face)):
        f = face[i]
        if f < 0:
            continue
        a, b, c = vertices_m[faces[f, 0]], vertices_m[faces[f, 1]], vertices_m[faces[f, 2]]
        ux, uy, uz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
        vx, vy, vz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
        nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        facing = (
            nx * world_directions[i, 0] + ny * world_directions[i, 1] + nz * world_directions[i, 2]
        )
        # The caster picks the face in float32. The range to its plane is solved again in float64.
        k = min(i, len(origins_m) - 1)
        range_m = (
            nx * (a[0] - origins_m[k, 0])
            + ny * (a[1] - origins_m[k, 1])
            + nz * (a[2] - origins_m[k, 2])
        ) / facing
        if not abs(range_m - coarse_range_m[i]) < 0.01 * coarse_range_m[i]:
            range_m = coarse_range_m[i]  # the face is edge-on, so its plane is no help
        if range_m < nearest.range_m[i]:
            nearest.range_m[i] = range_m
            length = max(np.sqrt(nx * nx + ny * ny + nz * nz), 1e-30)
            nearest.cos_incidence[i] = abs(facing) / length
            if len(normals):
                length = -length if facing > 0 else length
                normals[i, 0], normals[i, 1], normals[i, 2] = nx / length, ny / length, nz / length
            nearest.material[i] = material[f]
            for channel in range(3):
                nearest.colour[i, channel] = colour[f, channel]
