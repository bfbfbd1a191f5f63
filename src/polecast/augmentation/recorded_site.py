"""Estimates a recorded site's level frame, its ground, and the free space for road users."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from polecast.augmentation.scan_pattern import Scan
from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import footprints
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.height_map import fit_height_map
from polecast.datasets.images import CameraImage
from polecast.datasets.merging import merge_labels, unplaced
from polecast.datasets.mount import Mount
from polecast.datasets.reader import Dataset
from polecast.scenarios.actors import Actors
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Lidar
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.traffic.placer import SEEN_AT_M, ObjectPlacer
from polecast.sensors.rays import lidar_rays
from polecast.twin import traffic

log = logging.getLogger(__name__)
_LEAST_RAYS = 5
_SAMPLES, _LANE_FRAMES = 6, 200
_FURTHEST_M = 80.0  # beyond this the road gives too few returns to insert an object
_STANDING_M, _HEADROOM_M = 0.3, 3.5


@dataclass(frozen=True, eq=False)
class RecordedInstant:
    """One instant in the site's frame."""

    boxes: Boxes
    standing_m: list[np.ndarray]  # for each cloud, (P, 3) returns clear of the ground
    origins_m: list[np.ndarray]
    clouds_m: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class RecordedLidar:
    """What is known of a real LiDAR's rays, in its frame."""

    origin_m: np.ndarray
    scans: list[Scan]  # a few of its frames, after its model's rays if the dataset stores them
    reach_m: float


class RecordedSite:
    """A recording's site, in the level frame under the fixed LiDAR that has the most frames."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._lidars: dict[str, RecordedLidar] = {}
        self._infos = {info.key: info for info in dataset.manifest.sensors}
        counts = dict(zip(dataset.sensors, np.bincount(dataset.sensor_numbers()), strict=True))
        self._reference = dataset.select(
            max(counts, key=lambda key: (not self._infos[key].on_vehicle, counts[key]))
        )
        self._info, self._stamps_ns = (
            self._infos[self._reference.sensors[0]],
            self._reference.stamps_ns,
        )
        if unplaced([self._infos[key] for key in dataset.sensors]):
            raise PolecastError(f"{dataset.root}: not every sensor's pose is known. Give --sensor.")
        for key in dataset.sensors:
            if self._infos[key].origin_m is None and "origin_m" in self._infos[key].basis:
                log.warning(
                    "the origin of %s is unknown, so shadows are cast from (0, 0, 0). Set its "
                    "origin_m in dataset.json.",
                    key,
                )
        self._mounts = {key: Mount(dataset, key) for key in dataset.sensors}
        self._mount = self._mounts[self._info.key]
        self._mount.require_ground()
        for mount in self._mounts.values():
            mount.warn()
        self._samples = list(self._reference[:: len(self._reference) // _SAMPLES + 1])
        free = [
            np.column_stack(
                [transform_points(self.from_sensor(f), f.xyz_m), f.points["intensity"]]
            )[~(f.labels or Boxes.create()).contains(f.xyz_m, 0.3).any(axis=0)]
            for f in self._samples
        ]
        *xyz_m, self._intensity = np.concatenate(free).T
        self._free_m = np.column_stack(xyz_m)
        self.ground = fit_height_map(self._free_m)

    def from_world(self, stamp_ns: int) -> np.ndarray:
        """Return the 4 x 4 transform from the dataset's world to the site at this time."""
        stamp_ns = int(self._stamps_ns[np.abs(self._stamps_ns - stamp_ns).argmin()])
        world_from_reference = self._mount.world_from_sensor(stamp_ns)
        return self._mount.level_frame(stamp_ns).level_from_sensor @ invert(world_from_reference)

    def from_sensor(self, frame: Frame, site_from_world: np.ndarray | None = None) -> np.ndarray:
        """Return a frame's pose in the site, which by default is placed as at the frame's time."""
        if site_from_world is None:
            site_from_world = self.from_world(frame.stamp_ns)
        mount = self._mounts[f"{frame.unit}/{frame.sensor}"]
        return site_from_world @ mount.world_from_sensor(frame.stamp_ns)

    def from_camera(self, image: CameraImage, site_from_world: np.ndarray) -> np.ndarray:
        """Return a picture's pose in the site. A camera is knocked with its unit's LiDAR."""
        for mount in self._mounts.values():
            if mount.info.unit == image.unit:
                knock = mount.knock_in_world(image.stamp_ns)
                return site_from_world @ knock @ image.world_from_camera
        return site_from_world @ image.world_from_camera

    def origin_m(self, frame: Frame) -> np.ndarray:
        """Return the origin of a frame's rays, in the sensor's frame."""
        return np.array(self._infos[f"{frame.unit}/{frame.sensor}"].origin_m or (0.0, 0.0, 0.0))

    def lidar(self, frame: Frame) -> RecordedLidar:
        """Return the LiDAR that recorded a frame."""
        key, origin_m = f"{frame.unit}/{frame.sensor}", self.origin_m(frame)
        if key not in self._lidars:
            frames = self._dataset.select(key)
            frames = frames[:: len(frames) // _SAMPLES + 1]
            scans = [Scan.from_points(one.points, origin_m) for one in frames]
            furthest_m = max(scan.range_m.max(initial=0) for scan in scans)
            reach_m = (self._infos[key].range_m or (0, furthest_m))[1]
            scans = _model_scans(self._dataset.manifest.scenario, frame) + scans
            self._lidars[key] = RecordedLidar(origin_m, scans, reach_m)
        return self._lidars[key]

    def instant(self, frames: Sequence[Frame], site_from_world: np.ndarray) -> RecordedInstant:
        """Transform the clouds and labels of one instant into the site's frame."""
        parts, standing_m, origins_m, clouds_m = [], [], [], []
        for frame in frames:
            pose = self.from_sensor(frame, site_from_world)
            parts.append((frame.labels or Boxes.create()).transformed(pose))
            xyz_m = transform_points(pose, frame.xyz_m)
            clouds_m.append(xyz_m)
            xyz_m = xyz_m[xyz_m[:, 2] > -0.5]
            standing_m.append(xyz_m[xyz_m[:, 2] - self.ground.z_m(xyz_m[:, :2]) > _STANDING_M])
            origins_m.append(transform_points(pose, self.origin_m(frame)))
        return RecordedInstant(merge_labels(parts), standing_m, origins_m, clouds_m)

    def stand(self, actors: Actors) -> Actors:
        """Put actors, whose heights are measured from the ground, onto the real ground."""
        lift_m = self.ground.z_m(actors.boxes.centre_m[:, :2])[:, None] * (0, 0, 1)
        return replace(actors, boxes=replace(actors.boxes, centre_m=actors.boxes.centre_m + lift_m))

    def placer(self, scenario: Scenario, road: Any) -> ObjectPlacer:
        """Return a placer for the visible spots on `road`, or else along the labels' lanes."""
        sampled = self._reference[:: len(self._reference) // _LANE_FRAMES + 1]
        boxes = Boxes.concatenate(
            [
                labels.transformed(self._mount.level_frame(stamp_ns).level_from_sensor)
                for k, stamp_ns in enumerate(sampled.stamps_ns.tolist())
                if (labels := sampled.labels(k))
            ]
        )
        if road is None and not len(boxes):
            raise PolecastError(
                f"{sampled.root} has no labels to show where the road is. Give --road X,Y,X,Y..."
            )
        spots, for_vehicles = (
            traffic.lanes_from_labels(boxes) if road is None else traffic.lanes_from_region(road)
        )
        shapes, mix = ShapeLibrary(scenario), scenario.traffic.mix or {}
        if not for_vehicles.any() and any(
            shapes[name].class_name in traffic.VEHICLES for name in mix if mix[name]
        ):
            raise PolecastError(
                f"{sampled.root} has no labelled vehicle to show where the road is. Give --road."
            )
        spots = np.insert(spots, 2, self.ground.z_m(spots[:, :2]), axis=1)
        usable = np.hypot(*spots[:, :2].T) < _FURTHEST_M
        returns = KDTree(self._free_m)
        usable &= returns.query(spots[:, :3])[0] < 2.5
        # An extrapolated lane must stay on ground whose intensity is like that of the real lanes.
        if road is None and returns.n:
            driven_m = boxes.centre_m[np.isin(boxes.class_name, traffic.VEHICLES)] * (1, 1, 0)
            spot_intensity, lane_intensity = (
                np.median(self._intensity[returns.query(xyz_m, min(15, returns.n))[1]], axis=1)
                for xyz_m in (spots[:, :3], driven_m if len(driven_m) else spots[:, :3])
            )
            usable &= (spot_intensity <= 1.3 * np.percentile(lane_intensity, 80)) | ~for_vehicles
        first = self._samples[0]
        if road is None:
            usable &= self._mount.level_frame(first.stamp_ns).is_labelled(spots[:, :2])
        origins_m = [transform_points(self.from_sensor(first), self.origin_m(first))]
        in_view = [usable]
        pictures = self._dataset.pictures
        for image in {(one.unit, one.camera): one for one in reversed(pictures[:64])}.values():
            pose = self.from_camera(image, self.from_world(image.stamp_ns))
            pixels = image.lens.project(
                transform_points(invert(pose), spots[:, :3] + (0, 0, SEEN_AT_M))
            )
            origins_m.append(pose[:3, 3])
            in_view.append(usable & image.lens.holds(pixels))
        seen = np.column_stack(in_view)
        if seen[:, 1:].any():  # what no camera sees would be wasted on a recording with pictures
            seen &= seen[:, 1:].any(axis=1, keepdims=True)
        return ObjectPlacer(
            scenario.traffic, shapes, np.array(origins_m), spots, for_vehicles, seen
        )


def _model_scans(scenario: dict[str, Any] | None, frame: Frame) -> list[Scan]:
    """Return the rays of the frame's LiDAR model, if the dataset was generated with one."""
    for unit in (scenario or {}).get("units", ()):
        for sensor in unit["sensors"] if unit["name"] == frame.unit else ():
            if scenario and sensor.get("name") == frame.sensor:
                try:
                    model = Lidar.model_validate(sensor).resolve_model()
                except (PolecastError, ValueError):  # its file is gone, so the frames must do
                    return []
                if not model.measured_rays:
                    rays = lidar_rays(model, scenario["rate_hz"])
                    return [Scan.of(rays.directions, rays.ring, rays.time_s)]
    return []


class Obstacles:
    """The occupied and the unobserved space of one instant, whether it is labelled or not."""

    def __init__(self, instant: RecordedInstant) -> None:
        xyz_m = np.concatenate(instant.standing_m)
        xy_m = np.unique(xyz_m[xyz_m[:, 2] < _HEADROOM_M, :2].round(1), axis=0)
        self._standing, self._views = shapely.STRtree(shapely.points(xy_m)), []
        for cloud_m, origin_m in zip(instant.clouds_m, instant.origins_m, strict=True):
            if len(range_m := np.linalg.norm(cloud_m - origin_m, axis=1).clip(1e-6)):
                self._views.append(
                    (origin_m, KDTree((cloud_m - origin_m) / range_m[:, None]), range_m)
                )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """(N,) whether each upright box holds returns, or too few rays show it to be free."""
        held = self._standing.query(footprints(rows), "intersects")[0]
        _, _, _, length_m, _, _, yaw_rad = rows.T
        heading = np.column_stack([np.cos(yaw_rad), np.sin(yaw_rad), 0 * yaw_rad])
        probes_m = (
            rows[:, None, :3]
            + np.array([-0.3, 0, 0.3])[:, None] * (heading * length_m[:, None])[:, None]
        )
        passed = np.zeros(probes_m.shape[:2], bool)
        for origin_m, direction_tree, range_m in self._views:
            away_m = np.linalg.norm(probes_m - origin_m, axis=2)
            angle, nearest = direction_tree.query(
                (probes_m - origin_m) / away_m[..., None], k=_LEAST_RAYS
            )
            beyond = np.append(range_m, 0)[nearest] > away_m[..., None]
            passed |= (beyond & (angle * away_m[..., None] < 0.8)).all(axis=2)
        return (np.bincount(held, minlength=len(rows)) > 2) | (passed.sum(axis=1) < 2)
