"""A rendered 1920 x 1080 frame beside Open3D's bare cast of the same pixels, on one core.

python benchmarks/camera.py
"""

import tempfile
import time
from pathlib import Path

import common
import numpy as np
from generate import write_scenario

import polecast
from polecast.datasets import writer
from polecast.scenarios.mesh import merge
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import unit_body
from polecast.scenarios.world import build_world
from polecast.sensors.camera.packets import pixel_directions
from polecast.sensors.simulate import mount_sensors

ROUNDS, FRAMES_A_ROUND, FRAMES_APART = 5, 8, 20
CAMERA = {"type": "camera", "height_m": 7, "pitch_deg": 15, "yaw_deg": -135}


def main() -> None:
    print(common.machine())
    with tempfile.TemporaryDirectory() as folder:
        scenario = polecast.load_scenario(
            write_scenario(Path(folder)), {"units.0.sensors": [CAMERA]}
        )
        world, root = build_world(scenario, ROUNDS * FRAMES_APART), Path(folder, "out")
        mount_sensors(
            polecast.load_scenario(scenario, {"units.0.sensors.0.height": 8}), world.site.mesh
        )  # compiles
        started = time.perf_counter()
        (imager,) = mount_sensors(scenario, world.site.mesh)
        background_s = time.perf_counter() - started
        sample = imager.scan(world.actors_in_frame(0), 0)
        static = common.open3d_arrays(merge([world.site.mesh, unit_body(scenario.units[0])]))
        rays = common.open3d_rays(imager.world_from_mount, pixel_directions(imager.lens))
        times: dict[str, list[float]] = {}
        with common.one_core(), writer.claim(root):
            for first in range(0, ROUNDS * FRAMES_APART, FRAMES_APART):
                moving = common.actor_mesh(world.actors_in_frame(first), ShapeLibrary(scenario))
                prebuilt = common.open3d_scene(static, common.open3d_arrays(moving))
                prebuilt.cast_rays(rays, nthreads=1)
                methods = {
                    "Open3D, bare cast on a prebuilt scene": lambda _, s=prebuilt: s.cast_rays(
                        rays, nthreads=1
                    ),
                    "polecast, rendered": lambda k: imager.scan(world.actors_in_frame(k), k),
                    "polecast, rendered and written": lambda k: writer.write_image(
                        root, imager.scan(world.actors_in_frame(k), k)
                    ),
                }
                for name, work in methods.items():
                    times.setdefault(name, []).append(
                        common.mean_ms(work, range(first, first + FRAMES_A_ROUND))
                    )
    print(
        f"{len(sample.labels)} actors in view, on {(sample.mask > 0).mean():.0%} of the pixels; "
        f"background {background_s:.1f} s"
    )
    for name, values in times.items():
        print(f"  {name:40} {np.median(values):7.1f} ms ({min(values):.1f}-{max(values):.1f})")
    bare, polecast_time, _ = (np.median(values) for values in times.values())
    common.verdict("against the bare cast", bare / polecast_time, 4)


if __name__ == "__main__":
    main()
