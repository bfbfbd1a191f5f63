"""Simulated road users beside labelled real ones: their sizes, and the rays that cars return.

python benchmarks/realism.py --recording DATASET UNIT/SENSOR DARK_RANGE_M [--recording ...]

DARK_RANGE_M is the sensor's range on a target of 10% reflectivity. Our shapes stand in the real
boxes, and the rays of the recording's digital twin are cast at them. A car's share is its returns
over the rays that reach our shape, so a real share can pass 1 where a car is fuller than ours.
"""

import argparse
import tempfile
from dataclasses import replace

import numpy as np

import polecast
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.reader import Dataset
from polecast.scenarios.actors import Body
from polecast.scenarios.shapes.catalogue import COMBINATIONS, DEFAULT_MIX, SHAPES
from polecast.scenarios.twin_file import read_twin
from polecast.sensors.echoes import CHANCE, echoes
from polecast.sensors.foreground import occlude
from polecast.sensors.lidar import SimulatedLidar
from polecast.twin.build import _level_world
from polecast.twin.returns import _twin_lidar

FRAMES, LEAST_RAYS, LEAST_VISIBILITY = 24, 25, 0.7
ABOVE_GROUND_M, MARGIN_M = 0.25, 0.1
BANDS_M = ((0, 30), (30, 60), (60, 200), (0, 200))


def default_bodies(count: int) -> list[Body]:
    """Draw road users as the default traffic does."""
    rng, weights = np.random.default_rng(0), np.array(list(DEFAULT_MIX.values()))
    names = rng.choice(list(DEFAULT_MIX), count, p=weights / weights.sum()).tolist()
    parts = [(part, SHAPES[part]) for name in names for part in COMBINATIONS.get(name, (name,))]
    return [
        Body(id, shape.class_name, name, shape.draw_size_m(rng), shape.draw_colour(rng))
        for id, (name, shape) in enumerate(parts)
    ]


def print_sizes(datasets: dict[str, Dataset], bodies: list[Body]) -> None:
    """Print each class's length, width and height."""
    sizes = {"simulated": (np.array([b.class_name for b in bodies]), [b.size_m for b in bodies])}
    for name, dataset in datasets.items():
        boxes = Boxes.concatenate([b for k in range(len(dataset)) if (b := dataset.labels(k))])
        sizes[name] = boxes.class_name, boxes.size_m
    print("Boxes: count, then mean (deviation) of length, width and height in metres")
    for class_name in dict.fromkeys(shape.class_name for shape in SHAPES.values()):
        for name, (classes, all_m) in sizes.items():
            if len(size_m := np.array(all_m)[classes == class_name]):
                columns = "  ".join(f"{v.mean():5.2f} ({v.std():.2f})" for v in size_m.T)
                print(f"  {class_name:11}{name:10}{len(size_m):6}  {columns}")


def cast_at(lidar: SimulatedLidar, boxes: Boxes, bodies: list[Body]) -> np.ndarray:
    """Return (3, N): each body's rays above the ground, expected returns, and visibility."""
    shapes = np.array([body.variant(np.zeros(4), None) for body in bodies])
    colours = np.array([body.colour for body in bodies], np.uint8)
    hits = lidar.scene.shapes.cast(lidar.rays, boxes, shapes, colours)
    nearest, visibility = occlude(hits, lidar.background_m, len(boxes), lidar.response.reach_m)
    seen = nearest[nearest >= 0]
    z_m = lidar.rays.directions[hits.ray[seen], 2] * hits.surfaces.range_m[seen]
    floor_m = boxes.centre_m[:, 2] - boxes.size_m[:, 2] / 2 + ABOVE_GROUND_M
    seen = seen[z_m > floor_m[hits.actor[seen]]]
    chance = echoes(hits.surfaces, lidar.response)[seen, CHANCE]
    rays, returns = (np.bincount(hits.actor[seen], w, len(boxes)) for w in (None, chance))
    return np.array([rays, returns, visibility])


def car_shares(dataset: Dataset, dark_range_m: float, bodies: list[Body]) -> np.ndarray:
    """Return (4, N): each well-seen car's range, and its real, simulated and plain share."""
    frames = [frame for frame in dataset[:: len(dataset) // FRAMES + 1] if frame.labels]
    info = next(info for info in dataset.manifest.sensors if info.key == dataset.sensors[0])
    world_from_source, origin_m = _level_world(dataset)
    with tempfile.TemporaryDirectory() as folder:
        path = polecast.make_twin(dataset, folder, all_frames=True)
        lidar = _twin_lidar(read_twin(path.with_name("twin.npz")), info, origin_m[2])
    lidar.response = lidar.response._replace(dark_range_m=dark_range_m)
    sensor_from_source = invert(lidar.world_from_sensor) @ world_from_source
    by_class: dict[str, list[Body]] = {}
    for body in bodies:
        by_class.setdefault(body.class_name, []).append(body)
    box, rng, columns = (
        [Body(0, "other", "box", np.ones(3), (0, 0, 0))],
        np.random.default_rng(0),
        [],
    )
    for frame in frames:
        boxes = frame.labels.transformed(sensor_from_source)
        options = [by_class.get(name, box) for name in boxes.class_name]
        drawn = [choices[rng.integers(len(choices))] for choices in options]
        rays, returns, visibility = cast_at(lidar, boxes, drawn)
        plain_rays, plain, _ = cast_at(lidar, boxes, [replace(b, varies=False) for b in drawn])
        xyz_m = transform_points(sensor_from_source, frame.xyz_m)
        floor_m = boxes.centre_m[:, 2:] - boxes.size_m[:, 2:] / 2 + ABOVE_GROUND_M
        real = (boxes.contains(xyz_m, MARGIN_M) & (xyz_m[:, 2] > floor_m)).sum(axis=1)
        keep = (boxes.class_name == "car") & (rays >= LEAST_RAYS) & (visibility >= LEAST_VISIBILITY)
        shares = np.array([real, returns, plain]) / np.clip([rays, rays, plain_rays], 1, None)
        columns.append(np.vstack([np.hypot(*boxes.centre_m[:, :2].T), shares])[:, keep])
    return np.hstack(columns)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recording", nargs=3, action="append", required=True)
    recordings, bodies = parser.parse_args().recording, default_bodies(5000)
    datasets = [polecast.open_dataset(path).select(sensor) for path, sensor, _ in recordings]
    print_sizes({dataset.root.name: dataset for dataset in datasets}, bodies)
    print("Share of its rays that a car returns: percentiles 5, 25, 50, 75 and 95")
    print(f"{'':28}{'real':28}{'simulated':28}plain meshes")
    for dataset, (_, _, dark_range_m) in zip(datasets, recordings, strict=True):
        range_m, *shares = car_shares(dataset, float(dark_range_m), bodies)
        for near_m, far_m in BANDS_M:
            if (band := (near_m <= range_m) & (range_m < far_m)).sum() >= 5:
                table = np.percentile(np.array(shares)[:, band], [5, 25, 50, 75, 95], axis=1).T
                text = "    ".join(" ".join(f"{v:.2f}" for v in row) for row in table)
                print(f"  {dataset.root.name:8}{near_m:3}-{far_m:<3} m {band.sum():5}   {text}")


if __name__ == "__main__":
    main()
