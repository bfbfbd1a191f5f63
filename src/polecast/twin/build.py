"""Builds a digital twin from a short recording of a LiDAR on a fixed pole."""

import contextlib
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import yaml
from scipy.spatial import KDTree

from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim, require_empty
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import transform_points
from polecast.core.running.progress import Progress, silent
from polecast.datasets.checks.leaks import cloud_digest
from polecast.datasets.ground import warn_of_doubt
from polecast.datasets.height_map import HeightMap, fit_height_map
from polecast.datasets.importing.origin import estimate_origin_m
from polecast.datasets.levelling import LevelFrame
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.mount import Mount
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, with_clouds
from polecast.datasets.regions import labelled_region, outline_of
from polecast.datasets.splits import split
from polecast.scenarios.twin_file import TwinData
from polecast.sensors.echoes import CHANCE, RANGE
from polecast.twin import model_labels, traffic
from polecast.twin.background import STANDING_M, LevelScan, measure_background, ray_pattern
from polecast.twin.returns import fit_returns

log = logging.getLogger(__name__)
_SCANS = 24
_AROUND_BOXES_M = 0.35
_LOWEST_SENSOR_M, _CAR_M, _TALL_VEHICLE_M = 0.5, 0.9, 2.8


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

    A recording with no labels is labelled by the shipped detector, unless `road_m` is given.

    Args:
        dataset: A `Dataset` or the folder of one. Its LiDAR must not move.
        out: A new or empty folder, which receives `scenario.yaml` and `twin.npz`.
        sensor: The LiDAR to use, as `unit/sensor`. It is needed if the dataset has several.
        road_m: The road's outline, or two opposite corners, as x, y pairs in metres in the level
            frame under the sensor. Road users are placed only inside it.
        all_frames: Whether to use every frame. By default only the training part of a 4:1 split
            is used.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        The path of `scenario.yaml`.

    Raises:
        PolecastError: `out` is not empty, the dataset is not of one fixed LiDAR, or neither the
            labels, the detections nor `road_m` show a free place on the road.
    """
    folder, dataset = Path(out), as_dataset(dataset)
    require_empty(folder, "twin", [dataset.root])
    dataset = with_clouds(dataset.select(sensor))
    if len(dataset.sensors) != 1:
        raise PolecastError(
            f"a digital twin is made from one sensor. Give --sensor: {', '.join(dataset.sensors)}."
        )
    dataset = dataset if all_frames else split(dataset)["train"]
    road = traffic.road_outline(road_m)
    originals = (dataset.notes(k).get("augmented_from") for k in range(len(dataset)))
    digests = np.array([*(cloud_digest(f.xyz_m).hex() for f in dataset), *filter(None, originals)])
    dataset, level = _steady_part(dataset)
    pose = _level_world(dataset, level)
    with contextlib.ExitStack() as stack:
        least_scores = None
        if road is None and not any(dataset.labels(k) for k in range(len(dataset))):
            dataset, least_scores = stack.enter_context(model_labels.labelled(dataset, progress))
        measured, fitted = _measure(dataset, level, pose, road, least_scores, progress)

    with claim("twin", folder) as output, output.staging() as staging:
        replace(measured, source_digests=digests).save(staging / "twin.npz")
        height_m = round(float(pose[1][2]), 6)
        _write_scenario(staging / "scenario.yaml", _info(dataset), height_m, fitted)
    progress("Background", 2, 2)
    return folder / "scenario.yaml"


def _info(dataset: Dataset) -> SensorInfo:
    return next(info for info in dataset.manifest.sensors if info.key == dataset.sensors[0])


def _spread_frames(dataset: Dataset) -> list[Frame]:
    return list(dataset[:: len(dataset) // _SCANS + 1])


def _measure(
    dataset: Dataset,
    level: LevelFrame,
    pose: tuple[np.ndarray, np.ndarray],
    road: Any,
    least_scores: dict[str, float] | None,
    progress: Progress,
) -> tuple[TwinData, dict[str, Any]]:
    """Return the twin's data and its `traffic`. Labels under `least_scores` are only masked."""
    frames, info, (world_from_source, origin_m) = _spread_frames(dataset), _info(dataset), pose
    labelled = [
        b.transformed(world_from_source)
        for k in range(len(dataset))
        if (b := dataset.labels(k)) is not None
    ]
    boxes = model_labels.confident(Boxes.concatenate(labelled), least_scores)
    frames = [f for f in frames if f.labels is not None or road is not None]
    if not frames:
        raise PolecastError(f"{dataset.root}: too few frames have labels. Give --road X,Y,X,Y...")
    progress("Background", 0, 2)
    clouds_m = [transform_points(world_from_source, f.xyz_m) for f in frames[::4]]
    # The scans are centred on the sensor, so the ground is lowered by the sensor's height.
    ground = HeightMap(fit_height_map(np.vstack(clouds_m)).heights_m - np.float32(origin_m[2]))
    frames = [
        replace(f, labels=f.labels and model_labels.masked(f.labels, least_scores)) for f in frames
    ]
    scans = [_level_scan(frame, world_from_source, origin_m, ground, road) for frame in frames]
    frames = [
        replace(f, labels=f.labels and model_labels.confident(f.labels, least_scores))
        for f in frames
    ]
    on_lanes = boxes
    if model_labels.is_model_labelled(dataset):
        transient = model_labels.transient_returns(scans, ground)
        scans = [
            replace(scan, is_road_user=scan.is_road_user | mask)
            for scan, mask in zip(scans, transient, strict=True)
        ]
        passing = model_labels.passing_boxes(frames, transient).transformed(world_from_source)
        on_lanes = model_labels.lane_evidence(boxes, passing)
    if road is None and not len(on_lanes):
        raise PolecastError(
            "the detector found no road user to show where the road is. Record for longer, or "
            "give --road X,Y,X,Y..."
        )
    directions, ring, same_rad = ray_pattern(scans)
    background = measure_background(scans, directions, same_rad, ground, -origin_m[2])
    progress("Background", 1, 2)

    region_m = (
        np.array(road.exterior.coords) if road is not None and not len(boxes) else np.empty((0, 2))
    )
    region = labelled_region(info, level.level_from_sensor)
    if region is not None and len(boxes):
        level_origin_m = world_from_source[:2, 3] - level.level_from_sensor[:2, 3]
        region_m = outline_of(region) + level_origin_m
    spots, for_vehicles = (
        traffic.lanes_from_labels(on_lanes) if len(on_lanes) else traffic.lanes_from_region(road)
    )
    usable = _usable(spots, directions, background, same_rad, ground, region_m, road)
    if model_labels.is_model_labelled(dataset):
        # Such labels reach all round, so their lanes would run on into the sensor's blind zone.
        usable &= _is_reached(spots, directions, background, same_rad, ground, _CAR_M)
    if not usable.any():
        raise PolecastError(f"{info.key} sees no free place on the road. Give --road, or check it.")
    spots = np.insert(spots[usable], 2, ground.z_m(spots[usable, :2]) + origin_m[2], axis=1)
    identity_map = np.array([[0.0, 1.0]] * 2)
    measured = TwinData(
        directions.astype(np.float32),
        ring,
        background,
        spots,
        for_vehicles[usable],
        identity_map,
        np.ones((2, 1)),
        region_m,
        np.array([], str),
    )
    height_m = round(float(origin_m[2]), 6)
    if len(boxes):
        measured = fit_returns(measured, info, height_m, frames, world_from_source)

    return measured, traffic.fitted_traffic(boxes, len(labelled))


def _steady_part(dataset: Dataset) -> tuple[Dataset, LevelFrame]:
    """Return the most frames between two knocks, whose rays are the same, and their level frame."""
    key = dataset.sensors[0]
    mount = Mount(dataset, key)
    if not mount.motion.is_fixed or any(len(f.points) < 100 for f in _spread_frames(dataset)):
        raise PolecastError(
            f"{dataset.root}: this sensor moves, or has empty clouds. A digital twin needs a "
            "fixed pole."
        )
    mount.require_ground()
    if mount.ground.doubt:
        warn_of_doubt(key, mount.ground.doubt)
    stretches = np.array([mount.knocks_before(stamp) for stamp in dataset.stamps_ns.tolist()])
    steady = dataset[stretches == np.bincount(stretches).argmax()]
    if len(steady) < len(dataset):
        log.warning(
            "%s. The twin is made from the %d frames of its longest steady stretch.",
            "; ".join(mount.describe(knock) for knock in mount.knocks),
            len(steady),
        )
    return steady, mount.level_frame(int(steady.stamps_ns[0]))


def _level_world(dataset: Dataset, level: LevelFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the pose of the twin's world, and the sensor's origin in that world.

    The world is level, and its origin is on the ground under the sensor.
    """
    frames, info = _spread_frames(dataset), _info(dataset)
    source_origin_m = np.array(info.origin_m or (0.0, 0.0, 0.0))
    if info.origin_m is None and not dataset.manifest.scenario:
        estimate_m = estimate_origin_m([frame.xyz_m for frame in frames], level.plane)
        if estimate_m is not None:
            source_origin_m = estimate_m
        elif level.level_from_sensor[2, 3] < _LOWEST_SENSOR_M:
            raise PolecastError(
                f"{dataset.root}: the clouds do not show where {info.key} is. Set its origin_m in "
                "dataset.json."
            )
        else:
            log.warning(
                "the clouds do not show where %s is, so its rays start at (0, 0, 0). Set its "
                "origin_m in dataset.json. Clouds merged from several sensors make a poor twin.",
                info.key,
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
    ground: HeightMap,
    road: Any,
) -> LevelScan:
    xyz_m = transform_points(world_from_source, frame.xyz_m) - origin_m
    if frame.labels is not None:
        # A model's boxes, which have scores, fit less closely than a person's.
        margin_m = _AROUND_BOXES_M * (2 if np.isfinite(frame.labels.score).any() else 1)
        is_road_user = frame.labels.contains(frame.xyz_m, margin_m).sum(axis=0) > 0
        is_road_user[is_road_user] = (
            xyz_m[is_road_user, 2] - ground.z_m(xyz_m[is_road_user, :2]) > 0.08
        )
    else:  # whatever stands on the road
        is_road_user = shapely.contains_xy(road, xyz_m[:, 0], xyz_m[:, 1])
        above_m = xyz_m[is_road_user, 2] - ground.z_m(xyz_m[is_road_user, :2])
        is_road_user[is_road_user] = (above_m > STANDING_M[0]) & (above_m < STANDING_M[1])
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
    ground: HeightMap,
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
    car, tall = (  # under the pole, only the roofs of tall vehicles show
        _is_reached(spots, directions, background, same_rad, ground, height_m)
        for height_m in (_CAR_M, _TALL_VEHICLE_M)
    )
    return usable & (car | tall)


def _is_reached(
    spots: np.ndarray,
    directions: np.ndarray,
    background: np.ndarray,
    same_rad: float,
    ground: HeightMap,
    height_m: float,
) -> np.ndarray:
    """Return which spots some ray reaches, at this height above the ground."""
    target_m = np.column_stack([spots[:, :2], ground.z_m(spots[:, :2]) + height_m])
    range_m = np.linalg.norm(target_m, axis=1)
    angle, nearest = KDTree(directions).query(target_m / range_m[:, None])
    near = angle < np.maximum(0.7 / range_m, same_rad)
    return near & (background[nearest, RANGE] > range_m - 2)
