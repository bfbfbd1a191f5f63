"""Scores mounts by the F1 of the detector that ships, on the traffic of their study."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polecast.analysis.mounting.counting import Counter, View
from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.region import Region
from polecast.analysis.mounting.study import Study
from polecast.analysis.mounting.traffic import TrafficSample
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.sensors import Lidar
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene

FRAMES = 30
_GROUPS = ("vehicle", "cyclist", "pedestrian")
_AROUND_REGION_M = 10.0


def require_lidar(mount: Mount) -> None:
    """Raise an error unless the detector can read this mount's sensor."""
    if not isinstance(mount.sensor, Lidar):
        raise PolecastError("--detector reads point clouds. Name a LiDAR with --sensor.")


def detector_f1(
    study: Study, counter: Counter, sets: Sequence[Sequence[int]], frames: int = FRAMES
) -> np.ndarray:
    """Return the F1 of each set of mounts, on the same frames, spread over the choosing seeds."""
    samples = [one.traffic for one in study.counts[: study.choosing_seeds]]
    count = min(-(-frames // len(samples)), samples[0].frame_count)
    indices = ((np.arange(count) + 0.5) * samples[0].frame_count / count).astype(int).tolist()
    wanted = [goal.class_name for goal in study.question.goals]
    jobs = [
        (k, functools.partial(_score, [study.question.mounts[m] for m in chosen], indices, wanted))
        for chosen in sets
        for k in range(len(samples))
    ]
    results = counter.in_views("Detector", [View(sample) for sample in samples], jobs)
    matched, detections, labels = np.reshape(results, (len(sets), -1, 3)).sum(axis=1).T
    with np.errstate(invalid="ignore"):
        return 2 * matched / (detections + labels)


def describe_f1(study: Study) -> str:
    """Return a sentence on what the F1 counts."""
    names = " and ".join(
        f"{name}s" for name in _groups([g.class_name for g in study.question.goals])
    )
    return (
        f"The F1 is for {names or 'no class'} in the region, hidden ones too, at an IoU of 0.5 "
        f"from above, on up to {FRAMES} frames"
        + " without invented scenery" * study.varies_scenery
        + ". It does not change the choice."
    )


def _groups(wanted: Sequence[str | None]) -> dict[str, list[str]]:
    from polecast.perception.groups import parse_groups

    groups = parse_groups(_GROUPS).items()
    return {name: of for name, of in groups if None in wanted or set(of) & set(wanted)}


@functools.cache
def _detector() -> Any:
    from polecast.perception.config import model_folder
    from polecast.perception.inference import OnnxDetector

    return OnnxDetector(model_folder("pretrained"), threads=1)


def _score(
    mounts: list[Mount],
    frames: list[int],
    wanted: list[str | None],
    scene: SensorScene,
    traffic: TrafficSample,
    region: Region,
) -> np.ndarray:
    """Count true positives, detections and labels, in the merged cloud of these mounts."""
    from polecast.datasets.levelled import level_points
    from polecast.datasets.levelling import LevelFrame
    from polecast.perception.metrics import MatchingRules, match

    lidars = [
        SimulatedLidar(scene, m.unit, m.sensor) for m in mounts if isinstance(m.sensor, Lidar)
    ]
    # The detector's frame has the world's axes, and its origin under the middle of the units.
    origin_m = np.append(np.mean([mount.unit.position_m for mount in mounts], axis=0), 0)
    level_from_world = np.eye(4)
    level_from_world[:3, 3] = -origin_m
    bounds_m = np.reshape(region.outline.bounds, (2, 2)) - origin_m[:2]
    low_m, high_m = bounds_m[0] - _AROUND_REGION_M, bounds_m[1] + _AROUND_REGION_M
    rules, total = MatchingRules(_groups(wanted), range_m=np.inf), np.zeros(3, int)

    def in_region(boxes: Boxes) -> np.ndarray:
        return region.holds(boxes.centre_m + origin_m)

    for frame in frames:
        actors = traffic.actors(frame)
        scans = [lidar.scan(actors, frame) for lidar in lidars]
        xyzi = np.vstack(
            [level_points(s.points, level_from_world @ s.world_from_sensor) for s in scans]
        )
        if not region.is_unbounded:
            xyzi = xyzi[((xyzi[:, :2] >= low_m) & (xyzi[:, :2] <= high_m)).all(axis=1)]
        xyzi[:, 2] -= region.height_near_m(xyzi[:, :2] + origin_m[:2])
        found = _detector().confident(_detector().candidates(xyzi))
        labels = actors.boxes.transformed(level_from_world)
        # A label with no points is ignored, and so is the detection that matches it.
        labels = replace(labels, points=in_region(labels) * rules.min_points)
        matches = match(frame, labels, found, LevelFrame(np.eye(4)), rules)
        total += matches[region.holds(matches.box[:, :2] + origin_m[:2])].counts()
    return total
