"""Builds a digital twin from a short recording of a LiDAR on a fixed pole."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import yaml
from scipy.spatial import KDTree

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import transform_points
from polecast.core.running.progress import Progress, silent
from polecast.datasets.checks.leaks import cloud_digest
from polecast.datasets.importing.estimates import estimate_origin_m
from polecast.datasets.levelling import required_level_frame
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, with_clouds
from polecast.datasets.splits import split
from polecast.scenarios.twin_file import TwinData
from polecast.sensors.echoes import CHANCE, RANGE
from polecast.twin import traffic
from polecast.twin.background import GroundHeightMap, LevelScan, measure_background, ray_pattern
from polecast.twin.returns import fit_returns

_SCANS = 24
_AROUND_BOXES_M = 0.35
_STANDING_M = (0.25, 4.6)


def make_twin(
    dataset: DatasetSource,
    out: str | os.PathLike[str],
    *,
    sensor: str | None = None,
    road_m: Sequence[Sequence[float]] | None = None,
    all_frames: bool = False,
    progress: Progress = silent,
) -> Path:
    """Build a digital twin of a recorded site, as a scenario that can be simulated.

    Args:
        dataset: A `Dataset` or the folder of one. Its LiDAR must not move.
        out: A new or empty folder, which receives `scenario.yaml` and `twin.npz`.
        sensor: The LiDAR to use, as `unit/sensor`. It is needed if the dataset has several.
        road_m: The road's outline, or two opposite corners, as x, y pairs in metres in the level
            frame under the sensor. It is needed if the frames have no labels.
        all_frames: Whether to use every frame. By default only the training part of a 4:1 split
            is used.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        The path of `scenario.yaml`.

    Raises:
        PolecastError: `out` is not empty, the dataset is not of one fixed LiDAR, or neither the
            labels nor `road_m` show a free place on the road.
    """
    folder, dataset = Path(out), as_dataset(dataset)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise PolecastError(f"{folder} exists and is not empty. Choose a new or empty folder.")
    dataset = with_clouds(dataset.select(sensor))
    if len(dataset.sensors) != 1:
        raise PolecastError(
            f"a digital twin is made from one sensor. Give --sensor: {', '.join(dataset.sensors)}."
        )
    dataset = dataset if all_frames else split(dataset)["train"]
    frames = list(dataset[:: len(dataset) // _SCANS + 1])
    info = next(info for info in dataset.manifest.sensors if info.key == dataset.sensors[0])
    world_from_source, origin_m = _level_world(dataset, info, frames)

    labelled = [
        b.transformed(world_from_source)
        for k in range(len(dataset))
        if (b := dataset.labels(k)) is not None
    ]
    boxes, road = Boxes.concatenate(labelled), traffic.road_outline(road_m)
    if road is None and not len(boxes):
        raise PolecastError(
            f"{dataset.root} has no labels to show where the road is. Give --road X,Y,X,Y..."
        )
    frames = [f for f in frames if f.labels is not None or road is not None]
    progress("Background", 0, 2)
    ground = GroundHeightMap(
        np.concatenate([transform_points(world_from_source, f.xyz_m) for f in frames[::4]])
        - origin_m,
        -origin_m[2],
    )
    scans = [_level_scan(frame, world_from_source, origin_m, ground, road) for frame in frames]
    ground = GroundHeightMap(
        np.concatenate([scan.xyz_m[~scan.is_road_user] for scan in scans]), -origin_m[2]
    )
    directions, ring, same_rad = ray_pattern(scans)
    background = measure_background(scans, directions, same_rad, ground, -origin_m[2])
    progress("Background", 1, 2)

    region_m = (
        np.array(road.exterior.coords) if road is not None and not len(boxes) else np.empty((0, 2))
    )
    if info.labelled_region_m and len(boxes):
        region_m = transform_points(
            world_from_source, np.insert(info.labelled_region_m, 2, 0, axis=1)
        )[:, :2]
    spots, for_vehicles = (
        traffic.lanes_from_labels(boxes) if len(boxes) else traffic.lanes_from_region(road)
    )
    usable = _usable(spots, directions, background, same_rad, ground, region_m, road)
    if not usable.any():
        raise PolecastError(
            f"{dataset.root}: the sensor sees no free place on the road. Check --road."
        )
    spots = np.insert(spots[usable], 2, ground.z_m(spots[usable, :2]) + origin_m[2], axis=1)
    identity_map = np.array([[0.0, 1.0]] * 2)
    originals = (dataset.notes(k).get("augmented_from") for k in range(len(dataset)))
    digests = np.array([*(cloud_digest(f.xyz_m).hex() for f in dataset), *filter(None, originals)])
    measured = TwinData(
        directions.astype(np.float32),
        ring,
        background,
        spots,
        for_vehicles[usable],
        identity_map,
        np.ones((2, 1)),
        region_m,
        digests,
    )
    height_m = round(float(origin_m[2]), 6)
    if len(boxes):
        measured = fit_returns(measured, info, height_m, frames, world_from_source)

    folder.mkdir(parents=True, exist_ok=True)
    measured.save(folder / "twin.npz")
    path = folder / "scenario.yaml"
    _write_scenario(path, info, height_m, traffic.fitted_traffic(boxes, len(labelled)))
    progress("Background", 2, 2)
    return path


def _level_world(
    dataset: Dataset, info: SensorInfo, frames: list[Frame]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pose of the twin's world, and the sensor's origin in that world.

    The world is level, and its origin is on the ground under the sensor.
    """
    if any(
        np.abs(f.world_from_sensor - frames[0].world_from_sensor)[:3, 3].max() > 3
        or len(f.points) < 100
        for f in frames
    ):
        raise PolecastError(
            f"{dataset.root}: this sensor moves, or has empty clouds. A digital twin needs a "
            "fixed pole."
        )
    level = required_level_frame(dataset, info.key)
    source_origin_m = np.array(
        info.origin_m or estimate_origin_m([frame.xyz_m for frame in frames], level.plane)
    )
    world_from_source = level.level_from_sensor.copy()
    world_from_source[:2, 3] -= transform_points(world_from_source, source_origin_m)[:2]
    return world_from_source, transform_points(world_from_source, source_origin_m)


def _write_scenario(path: Path, info: SensorInfo, height_m: float, fitted: dict[str, Any]) -> None:
    lidar = {"name": info.name, "measured": "twin.npz", "height_m": height_m}
    scenario = {
        "format_version": 1,
        "seed": 0,
        "duration_s": 100,
        "site": {"ground": False},
        "traffic": fitted,
        "units": [{"name": info.unit, "position_m": [0, 0], "sensors": [lidar]}],
    }
    text = yaml.safe_dump(scenario, sort_keys=False, default_flow_style=None, allow_unicode=True)
    path.write_text(text, encoding="utf-8")


def _level_scan(
    frame: Frame,
    world_from_source: np.ndarray,
    origin_m: np.ndarray,
    ground: GroundHeightMap,
    road: Any,
) -> LevelScan:
    xyz_m = transform_points(world_from_source, frame.xyz_m) - origin_m
    if frame.labels is not None:
        is_road_user = frame.labels.contains(frame.xyz_m, _AROUND_BOXES_M).sum(axis=0) > 0
        is_road_user[is_road_user] = (
            xyz_m[is_road_user, 2] - ground.z_m(xyz_m[is_road_user, :2]) > 0.08
        )
    else:  # whatever stands on the road
        is_road_user = shapely.contains_xy(road, xyz_m[:, 0], xyz_m[:, 1])
        above_m = xyz_m[is_road_user, 2] - ground.z_m(xyz_m[is_road_user, :2])
        is_road_user[is_road_user] = (above_m > _STANDING_M[0]) & (above_m < _STANDING_M[1])
    range_m = np.linalg.norm(xyz_m, axis=1).clip(1e-6)
    ring = (
        frame.points["ring"]
        if "ring" in (frame.points.dtype.names or ())
        else np.zeros(len(range_m), np.uint16)
    )
    return LevelScan(
        xyz_m / range_m[:, None], range_m, frame.points["intensity"], ring, is_road_user
    )


def _usable(
    spots: np.ndarray,
    directions: np.ndarray,
    background: np.ndarray,
    same_rad: float,
    ground: GroundHeightMap,
    region_m: np.ndarray,
    road: Any,
) -> np.ndarray:
    """Return which spots are in the region, on the road, free, and reached by some ray."""
    solid = (background[:, CHANCE] > 0.5) & np.isfinite(background[:, RANGE])
    static_m = directions[solid] * background[solid, RANGE, None]
    above_m = static_m[:, 2] - ground.z_m(static_m[:, :2])
    usable = traffic.is_clear(spots, static_m[(above_m > 0.5) & (above_m < 2), :2])
    for outline in (shapely.Polygon(region_m) if len(region_m) else None, road):
        usable &= (
            True if outline is None else shapely.intersects_xy(outline, spots[:, 0], spots[:, 1])
        )
    reached, rays = np.zeros(len(spots), bool), KDTree(directions)
    for height_m in (0.9, 2.8):  # under the pole, only the roofs of tall vehicles show
        target_m = np.column_stack([spots[:, :2], ground.z_m(spots[:, :2]) + height_m])
        range_m = np.linalg.norm(target_m, axis=1)
        angle, nearest = rays.query(target_m / range_m[:, None])
        near = angle < np.maximum(0.7 / range_m, same_rad)
        reached |= near & (background[nearest, RANGE] > range_m - 2)
    return usable & reached
