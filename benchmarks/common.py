"""What the benchmarks share: pinning, timing and the Open3D baseline's geometry."""

import contextlib
import os
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polecast.scenarios.actors import Actors
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.shapes.library import ShapeLibrary


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Pin every thread of this process, since Embree builds on a pool of its own. Linux only."""

    def pin(cores: set[int]) -> None:
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setaffinity(int(thread.name), cores)

    before = os.sched_getaffinity(0)
    pin({max(before)})
    try:
        yield
    finally:
        pin(before)


def mean_ms(work: Callable[[Any], object], items: Iterable[Any]) -> float:
    items = list(items)
    started = time.perf_counter()
    for item in items:
        work(item)
    return (time.perf_counter() - started) / len(items) * 1000


def actor_mesh(actors: Actors, shapes: ShapeLibrary) -> Mesh:
    boxes = actors.boxes
    return merge(
        shapes.unit_mesh(shape).placed(boxes.centre_m[k], boxes.rpy_rad[k, 2], boxes.size_m[k])
        for k, shape in enumerate(actors.shape)
    )


def open3d_arrays(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    return mesh.vertices_m.astype(np.float32), mesh.faces.astype(np.uint32)


def open3d_scene(*meshes: tuple[np.ndarray, np.ndarray], threads: int = 1) -> Any:
    import open3d

    scene = open3d.t.geometry.RaycastingScene(nthreads=threads)
    for vertices, faces in meshes:
        scene.add_triangles(vertices, faces)
    return scene


def open3d_rays(world_from_sensor: np.ndarray, directions: np.ndarray) -> Any:
    import open3d

    origins = np.broadcast_to(world_from_sensor[:3, 3], directions.shape)
    rays = np.hstack([origins, directions @ world_from_sensor[:3, :3].T])
    return open3d.core.Tensor(rays.astype(np.float32))


def verdict(name: str, value: float, target: float, unit: str = "x") -> None:
    outcome = "met" if value >= target else "MISSED"
    print(f"  {name}: {value:.2f}{unit} (target {target:g}{unit}: {outcome})")
