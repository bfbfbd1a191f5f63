"""Ray casting against one mesh, by Embree or, where it has no wheel, by Open3D."""

import importlib.util
from typing import Protocol

import numpy as np

from polecast.core.optional import require
from polecast.core.raycasting.packets import PacketCaster, packets_available


class Caster(Protocol):
    def cast(self, origins: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (N, 3) float32 rays: the distance in direction lengths, and the face or -1."""


class EmbreeCaster:
    """One ray at a time, where Embree's packets cannot be reached."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        from embreex import mesh_construction, rtcore_scene

        self._scene = rtcore_scene.EmbreeScene(robust=True)
        mesh_construction.TriangleMesh(
            self._scene, vertices.astype(np.float32), faces.astype(np.int32)
        )

    def cast(self, origins: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hits = self._scene.run(origins, directions, output=True)
        return hits["tfar"], hits["primID"]


class Open3DCaster:
    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        self._scene = require("open3d", "view").t.geometry.RaycastingScene()
        self._scene.add_triangles(vertices.astype(np.float32), faces.astype(np.uint32))

    def cast(self, origins: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hits = self._scene.cast_rays(np.hstack([origins, directions]), nthreads=1)
        return hits["t_hit"].numpy(), hits["primitive_ids"].numpy().view(np.int32)


def make_caster(vertices: np.ndarray, faces: np.ndarray) -> Caster:
    if importlib.util.find_spec("embreex") is None:
        return Open3DCaster(vertices, faces)
    return (PacketCaster if packets_available() else EmbreeCaster)(vertices, faces)
