"""A finished polecast frame beside Open3D's RaycastingScene, on the same scene and rays.

python benchmarks/generate.py [--folder DIR]    DIR is on the disk to measure
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import common
import numpy as np
import psutil
import trimesh
import yaml

import polecast
from polecast.core.files import bulk
from polecast.datasets import writer
from polecast.factory.identity import describe
from polecast.scenarios.mesh import merge
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site import props
from polecast.scenarios.site.build import build_site, unit_body
from polecast.scenarios.site.ground import build_ground
from polecast.scenarios.world import build_world
from polecast.sensors.simulate import mount_sensors

STATIC_TRIANGLES, ACTORS, ROUNDS, FRAMES_A_ROUND = 400_000, 60, 5, 60
SHAPES = ["hatchback", "saloon", "suv"] * 4 + ["jeep", "van", "van", "box-truck", "bus"]
SHAPES += ["motorcycle", "bicycle", "pedestrian-walking"]


def write_scenario(
    folder: Path, static_triangles: int = STATIC_TRIANGLES, actors: int = ACTORS
) -> Path:
    """The crossroads with more trees, and actors that shuttle within 70 m of its centre."""
    rng = np.random.default_rng(0)
    sensor = {"model": "os1-128", "azimuth_step_deg": 360 / 2048, "height_m": 6, "pitch_deg": 10}
    data = {
        "seed": 7,
        "site": {"layout": "crossroads", "parked_cars": False},
        "traffic": {"sumo": False},
        "units": [
            {"name": "pole", "position_m": [13.5, 13.5], "sensors": [{**sensor, "yaw_deg": -135}]}
        ],
    }
    trees, triangles = [], len(build_site(polecast.load_scenario(data)).mesh.faces)
    while triangles < static_triangles:
        spot = rng.uniform(22, 110, 2) * rng.choice([-1, 1], 2)
        trees.append(props.tree(rng).placed((*spot, 0)))
        triangles += len(trees[-1].faces)
    wood = merge(trees)
    trimesh.Trimesh(wood.vertices_m, wood.faces, process=False).export(folder / "trees.ply")
    data["site"]["meshes"] = [{"path": "trees.ply", "material": "foliage"}]
    data["actors"] = []
    for k in range(actors):
        lane = (-5.1, -1.7, 1.7, 5.1)[k % 4]
        ends = [[-70, lane], [70, lane]] if k % 8 < 4 else [[lane, -70], [lane, 70]]
        start_s = -(k // 8 * 17.5 * ACTORS / actors + k % 4 * 40) / 8
        actor = {"shape": SHAPES[k % len(SHAPES)], "speed_mps": 8, "start_s": start_s}
        data["actors"].append({**actor, "waypoints_m": ends * 20})
    (folder / "bench.yaml").write_text(yaml.safe_dump(data))
    return folder / "bench.yaml"


def one_core(path: Path) -> None:
    scenario = polecast.load_scenario(path)
    world, shapes = build_world(scenario, ROUNDS * FRAMES_A_ROUND), ShapeLibrary(scenario)
    (lidar,) = mount_sensors(scenario, world.site.mesh)
    static = common.open3d_arrays(merge([world.site.mesh, unit_body(scenario.units[0])]))
    rays = common.open3d_rays(lidar.world_from_sensor, lidar.rays.directions)
    sample = lidar.scan(world.actors_in_frame(0), 0)
    root = path.with_name("one-core")

    def finished(index: int) -> None:
        writer.write_frame(root, lidar.scan(world.actors_in_frame(index), index))

    def write_only(index: int) -> None:
        with (root / f"{index}.raw").open("wb") as file:
            bulk.preallocate(file, sample.points.nbytes)
            file.write(sample.points.view(np.uint8).data)
        bulk.write_behind(root / f"{index}.raw")

    background_m = common.open3d_scene(static).cast_rays(rays, nthreads=1)["t_hit"].numpy()
    actor_meshes = {}

    def with_open3d(index: int) -> np.ndarray:
        """Only the build, the cast and the nearer range are timed, and not the actors' meshes."""
        hits = common.open3d_scene(actor_meshes[index]).cast_rays(rays, nthreads=1)
        return np.minimum(hits["t_hit"].numpy(), background_m)

    # The methods take turns, so that a slow spell of the machine falls on all of them.
    times: dict[str, list[float]] = {}
    with common.one_core(), writer.claim(root):
        writer.write_manifest(root, describe(scenario, [scenario.seed]))
        for first in range(0, ROUNDS * FRAMES_A_ROUND, FRAMES_A_ROUND):
            indices = range(first, first + FRAMES_A_ROUND)
            for index in indices[:10]:
                mesh = common.actor_mesh(world.actors_in_frame(index), shapes)
                actor_meshes[index] = common.open3d_arrays(mesh)
            moving = actor_meshes[first]
            prebuilt = common.open3d_scene(static, moving)
            prebuilt.cast_rays(rays, nthreads=1)
            methods = {
                "Open3D, cached background and actors rebuilt": (with_open3d, indices[:10]),
                "Open3D, bare cast on a prebuilt scene": (
                    lambda _, s=prebuilt: s.cast_rays(rays, nthreads=1),
                    range(10),
                ),
                "polecast, finished frame on disk": (finished, indices),
                "polecast, finished frame in memory": (
                    lambda k: lidar.scan(world.actors_in_frame(k), k),
                    indices,
                ),
                "merely writing the cloud's bytes": (write_only, indices),
            }
            for name, (work, items) in methods.items():
                times.setdefault(name, []).append(common.mean_ms(work, items))
    shutil.rmtree(root)

    print(
        f"{len(lidar.rays.ring):,} rays, {len(static[1]):,} static and {len(moving[1]):,} "
        f"moving triangles, {len(sample.labels)} actors; {len(sample.points):,} points "
        f"({sample.points.nbytes / 1e6:.1f} MB), {sample.labels.points.sum():,.0f} on actors"
    )
    print(f"One core, ms a frame: median (least-most) of {ROUNDS} rounds")
    for name, values in times.items():
        print(f"  {name:46} {np.median(values):7.2f} ({min(values):.2f}-{max(values):.2f})")
    cached, bare, polecast_time = (np.median(values) for values in list(times.values())[:3])
    common.verdict("against the bare cast", bare / polecast_time, 8)
    print(f"  against the cached background: {cached / polecast_time:.2f}x")


def on_terrain(path: Path) -> None:
    """The same frames on level ground, on a grid, and on a mesh of that grid."""
    slope = {"slope_percent": 4, "uphill_deg": 30, "camber_percent": 2.5}
    level = polecast.load_scenario(path)
    sloping = polecast.load_scenario(path, {"site.terrain": slope})
    land = build_ground(sloping).surfaces[0].vertices_and_faces()
    trimesh.Trimesh(*land, process=False).export(path.with_name("land.ply"))
    meshes = [{"path": "land.ply"}, *level.to_data()["site"]["meshes"]]
    meshed = polecast.load_scenario(path, {"site.terrain": "meshes", "site.meshes": meshes})
    root, runs, times = path.with_name("terrain"), {}, {}
    for name, scenario in (("flat", level), ("slope and camber", sloping), ("a mesh", meshed)):
        world = build_world(scenario, ROUNDS * FRAMES_A_ROUND)
        runs[name] = world, mount_sensors(scenario, world.site.mesh)[0]
    with common.one_core(), writer.claim(root):
        writer.write_manifest(root, describe(level, [level.seed]))
        for first in range(0, ROUNDS * FRAMES_A_ROUND, FRAMES_A_ROUND):
            for k, (name, (world, lidar)) in enumerate(runs.items()):

                def finished(
                    index: int, world: Any = world, lidar: Any = lidar, k: int = k
                ) -> None:
                    frame = lidar.scan(world.actors_in_frame(index), index, k * 10**14)
                    writer.write_frame(root, frame)

                indices = range(first, first + FRAMES_A_ROUND)
                times.setdefault(name, []).append(common.mean_ms(finished, indices))
    shutil.rmtree(root)
    print("A finished frame by terrain, ms (the target is at most 1.2 times flat)")
    for name, values in times.items():
        ratio = np.median(np.divide(values, times["flat"]))
        print(f"  {name:20} {np.median(values):6.2f}, {ratio:.2f} times")


def whole_command(path: Path, workers: int, frames: int) -> tuple[float, float]:
    """Seconds from launch to exit, and the largest process's peak memory in GB."""
    out = path.with_name("run")
    os.sync()
    command = [sys.executable, "-m", "polecast", "generate", path, "-o", out]
    command += ["--frames", str(frames), "--workers", str(workers)]
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            peak = max(peak, *(p.memory_info().rss for p in [process, *process.children()]))
            process.wait(0.25)
        except (psutil.TimeoutExpired, psutil.NoSuchProcess):
            pass
    seconds = time.perf_counter() - started
    if len(polecast.open_dataset(out)) != frames:
        sys.exit("generate failed")
    shutil.rmtree(out)
    return seconds, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="default: the system's temporary folder")
    arguments = parser.parse_args()
    print(common.machine())
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        path = write_scenario(Path(folder))
        one_core(path)
        on_terrain(path)


if __name__ == "__main__":
    main()
