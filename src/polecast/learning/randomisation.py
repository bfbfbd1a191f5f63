"""Domain randomisation (Tobin et al., 2017): one simulated site, as varied training frames."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert, make_pose
from polecast.datasets.height_map import fit_height_map
from polecast.datasets.levelled import level_points
from polecast.learning.sensor_flaws import SensorFlaws, lost_returns
from polecast.learning.simulated_frames import SimulatedFrame, simulate_instants
from polecast.perception.slices import thinned
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream

FRAMES_A_SITE = 72
_MERGED_SHARE = 0.6  # of the sites with several LiDARs, those that also give a merged cloud


@dataclass(frozen=True, eq=False)
class FlatFrame:
    """A frame as a detector sees it, with z counted from the estimated ground."""

    points: np.ndarray  # (P, 4)
    labels: Boxes


def site_frames(scenario: Scenario, seed: int, range_m: float, is_thinned: bool) -> list[FlatFrame]:
    """The frames of one seed. Its warnings are left out, since every seed would repeat them."""
    rng, count = stream(seed, "randomisation"), len(scenario.lidars())
    logger = logging.getLogger("polecast.scenarios")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        instants = list(simulate_instants(scenario, seed, -(-FRAMES_A_SITE // count)))
    finally:
        logger.setLevel(level)
    count = len(instants[0])
    views = [[k] for k in range(count)]
    if count > 1 and rng.random() < _MERGED_SHARE:
        views.append(rng.permutation(count)[: rng.integers(2, min(count, 4) + 1)].tolist())
    frames = []
    for view in views:
        # A merged cloud's origin is anywhere, and not where its rays start.
        shift = make_pose((*rng.uniform(-20, 20, 2) * (len(view) > 1), 0))
        flaws = SensorFlaws.draw(rng)
        merged = [_merged([instant[k] for k in view], shift, flaws, rng) for instant in instants]
        ground = fit_height_map(np.vstack([f.points[:, :3] for f in merged[: rng.choice([1, 4])]]))
        for one in merged:
            points = ground.flattened(one.points)
            labels = replace(one.labels, centre_m=ground.flattened(one.labels.centre_m))
            frames.append(
                FlatFrame(thinned(points, range_m + 10) if is_thinned else points, labels)
            )
    return frames


def _merged(
    parts: list[SimulatedFrame], shift: np.ndarray, flaws: SensorFlaws, rng: np.random.Generator
) -> FlatFrame:
    """The sensors' frames in the first one's level frame, with what real sensors add and lose."""
    first = parts[0]
    assert first.frame.labels is not None
    labels = first.frame.labels.transformed(shift @ first.level_from_sensor)
    level_from_world = shift @ first.level_from_sensor @ invert(first.frame.world_from_sensor)
    clouds, instances = [], []
    for k, part in enumerate(parts):
        # Merged sensors are never calibrated exactly.
        error = make_pose(rng.normal(0, 0.03, 3) * (k > 0))
        pose = error @ level_from_world @ part.frame.world_from_sensor
        clouds.append(level_points(part.frame.points, pose))
        instances.append(part.frame.points["instance"])
        if k and part.frame.labels is not None:
            new = part.frame.labels[~np.isin(part.frame.labels.id, labels.id)]
            labels = Boxes.concatenate([labels, new.transformed(pose)])
    points, instance = np.vstack(clouds), np.concatenate(instances)
    labels = labels[np.argsort(labels.id)]
    owner = np.where(instance > 0, np.searchsorted(labels.id, instance), -1)
    is_kept = ~lost_returns(points, owner, labels, flaws, rng)
    points, owner = points[is_kept], owner[is_kept]
    if flaws.jitter_m:
        noise = rng.random((len(points), 3), np.float32) - np.float32(0.5)
        points[:, :3] += noise * np.float32(flaws.jitter_m * 12**0.5)
    counts = np.bincount(owner[owner >= 0], minlength=len(labels))
    return FlatFrame(points, replace(labels, points=counts.astype(float)))
