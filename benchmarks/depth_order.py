"""How often `augment` gets the depth order right, on simulated streets whose true depth is known.

python benchmarks/depth_order.py

A pixel is contested where an inserted object's outline covers a road user or anything in front of
it, or where `augment` hid it. Walls and ground behind it would be too easy, and do not count.
"""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import polecast

SCENES = {"crossroads": (11, 12), "t-junction": (13, 14), "roundabout": (15, 16), "campus": (17,)}


def insert(real: polecast.Dataset, folder: Path, objects: tuple[int, int]) -> polecast.Dataset:
    """Insert plain shapes and no variants, so that `contested` can draw the same meshes again."""
    with mock.patch("polecast.scenarios.actors.choose_model", lambda name, *_: name):
        return polecast.augment(real, folder, objects=objects)


def contested(real: polecast.Dataset, augmented: polecast.Dataset) -> np.ndarray:
    """Pixels right and in all, for those that should be hidden and those that should show."""
    counts = np.zeros((2, 2), int)
    unit = real.manifest.scenario["units"][0]
    for before, after in zip(real.pictures, augmented.pictures, strict=True):
        truth, result = before.read(), after.read()
        is_new = np.char.startswith(result.labels.source_class, "inserted-")
        boxes = result.labels[is_new].transformed(result.world_from_sensor)
        actors = [
            {
                "shape": boxes.source_class[k].removeprefix("inserted-"),
                "size_m": boxes.size_m[k].tolist(),
                "position_m": (boxes.centre_m[k] - boxes.size_m[k] * (0, 0, 0.5)).tolist(),
                "yaw_deg": np.degrees(boxes.rpy_rad[k, 2]),
            }
            for k in range(len(boxes))
        ]
        bare = {"site": {"ground": False}, "actors": actors, "units": [unit | {"pole_height_m": 0}]}
        alone = next(polecast.simulate_cameras(bare))
        should_show = alone.depth_m < truth.depth_m + 0.1
        shows = np.append(False, is_new)[result.mask]
        counted = (alone.mask > 0) & ((truth.mask > 0) | ~should_show | ~shows)
        for kind in (False, True):
            of_kind = counted & (should_show == kind)
            counts[int(kind)] += (shows[of_kind] == kind).sum(), of_kind.sum()
    return counts


def street(name: str, seed: int, **camera: float) -> polecast.Scenario:
    """The built-in site's first LiDAR, with a camera half a metre above it."""
    unit = polecast.load_scenario(name).to_data()["units"][0]
    lidar = unit["sensors"][0] | {"model": "os1-128"}
    mount = {"height_m": lidar["height_m"] + 0.5, "pitch_deg": 14, "yaw_deg": lidar["yaw_deg"]}
    unit["sensors"] = [lidar, {"type": "camera", "horizontal_fov_deg": 90, **mount, **camera}]
    return polecast.load_scenario(name, {"seed": seed, "rate_hz": 0.3, "units": [unit]})


def main() -> None:
    total = np.zeros((2, 2), int)
    for name, seed in ((name, seed) for name, seeds in SCENES.items() for seed in seeds):
        with tempfile.TemporaryDirectory() as folder:
            real = polecast.generate(street(name, seed), Path(folder, "real"), frames=6, workers=1)
            counts = contested(real, insert(real, Path(folder, "new"), (8, 12)))
        print(
            f"{name} {seed}: {counts[:, 0].sum() / counts[:, 1].sum():.1%} of "
            f"{counts[:, 1].sum():,}",
            flush=True,
        )
        total += counts
    for title, (right, count) in zip(
        ("should be hidden", "should show", "all"), [*total, total.sum(axis=0)], strict=True
    ):
        print(f"{title}: {right / count:.1%} of {count:,} pixels")


if __name__ == "__main__":
    main()
