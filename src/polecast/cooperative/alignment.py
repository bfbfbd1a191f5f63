"""Checks the registration of the agents' point clouds, and corrects it by a grid search."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from polecast.cooperative.scoring import GroundTruth
from polecast.core.geometry.pose import invert, transform_points
from polecast.core.running.progress import Progress
from polecast.datasets.shifted import ShiftedDataset
from polecast.perception.agent_group import AgentGroup

_INSTANTS, _MOST_POINTS, _MIN_INLIERS = 5, 1500, 30
_NEAR_M, _HEIGHT_RANGE_M = 0.3, (0.4, 4.5)
_NEAR_BEST = 0.8  # along a wall every shift fits alike, so the shortest good shift is used


def _grid_m(reach_m: float, step_m: float) -> np.ndarray:
    """(S, 3) level shifts, the shortest first."""
    steps_m = np.arange(-reach_m, reach_m + step_m / 2, step_m)
    shifts_m = np.stack(np.meshgrid(steps_m, steps_m, [0.0]), axis=-1).reshape(-1, 3)
    return shifts_m[np.argsort(np.linalg.norm(shifts_m, axis=1), kind="stable")]


_COARSE_M, _FINE_M = _grid_m(2, 0.25), _grid_m(0.3, 0.05)


@dataclass(frozen=True)
class Alignment:
    """How well the point clouds of a receiver and a sender overlap."""

    names: tuple[str, str]
    shared: float  # the fraction of the sender's above-ground returns near the receiver's
    when_shifted: float  # the same, on average, when they are moved by 2 m
    best_shift_m: float


def clouds_m(agent_group: AgentGroup, truth: GroundTruth) -> list[np.ndarray]:
    """Return each agent's point cloud in the receiver's level frame."""
    return _clouds_m(agent_group, truth.indices, truth.level_frame.level_from_sensor)


def check_alignment(
    agent_group: AgentGroup, truths: list[GroundTruth], range_m: float
) -> Alignment | None:
    """Measure the overlap of the first receiver and its first sender. None means no overlap."""
    receiver_truths = [
        truth for truth in truths if truth.name == truths[0].name and len(truth.indices) > 1
    ]
    counts, total = np.zeros(len(_COARSE_M)), 0
    for truth in receiver_truths[:: len(receiver_truths) // _INSTANTS + 1]:
        receiver, sender_m = (
            _above_ground(xyz, range_m) for xyz in clouds_m(agent_group, truth)[:2]
        )
        sender_m = _sample(sender_m)
        counts, total = (
            counts + _count_inliers(KDTree(receiver), sender_m, _COARSE_M),
            total + len(sender_m),
        )
    if not counts.any():
        return None
    length_m, sender = (
        np.linalg.norm(_COARSE_M, axis=1),
        agent_group.dataset[receiver_truths[0].indices[1]].unit,
    )
    return Alignment(
        (receiver_truths[0].name, sender),
        float(counts[0] / total),
        float(counts[np.abs(length_m - 2) < 0.13].mean() / total),
        float(length_m[np.argmax(counts >= _NEAR_BEST * counts.max())]),
    )


def align_clouds(
    agent_group: AgentGroup, range_m: float, progress: Progress
) -> tuple[AgentGroup, str]:
    """Shift each cloud to fit the first roadside unit's, where that fits clearly better.

    Returns the corrected agents and a sentence for the report.
    """
    agents = np.argsort([bool(info.on_vehicle) for info in agent_group.infos], kind="stable")
    shifts_m, stamps_ns = {}, agent_group.dataset.stamps_ns
    for done, row in enumerate(agent_group.instants, 1):
        present = [k for k in agents if row[k] >= 0]
        indices = row[present].tolist()
        level_from_anchor = agent_group.levelled.level_frame(indices[0]).level_from_sensor
        world_from_level = agent_group.levelled.world_from_sensor(indices[0]) @ invert(
            level_from_anchor
        )
        anchor, *others = (
            _above_ground(xyz, 2 * range_m)
            for xyz in _clouds_m(agent_group, indices, level_from_anchor)
        )
        tree = KDTree(anchor)
        for k, cloud_m in zip(present[1:], others, strict=True):
            if (shift_m := _best_shift_m(tree, cloud_m)) is not None:
                key = agent_group.infos[k].key, int(stamps_ns[row[k]])
                shifts_m[key] = world_from_level[:3, :3] @ shift_m
        progress("Aligning", done, len(agent_group.instants))
    if not shifts_m:
        return agent_group, "No cloud fitted clearly better when moved, so the poses are as given."
    lengths_m = np.linalg.norm(list(shifts_m.values()), axis=1)
    return AgentGroup(ShiftedDataset(agent_group.dataset, shifts_m)), (
        f"{len(shifts_m):,} clouds were moved to line up, by {lengths_m.min():.1f} to "
        f"{lengths_m.max():.1f} m."
    )


def _best_shift_m(anchor: KDTree, cloud_m: np.ndarray) -> np.ndarray | None:
    cloud_m = _sample(cloud_m[np.isfinite(anchor.query(cloud_m, distance_upper_bound=3)[0])])
    counts = _count_inliers(anchor, cloud_m, _COARSE_M)
    if counts.max() < _MIN_INLIERS or counts[0] >= _NEAR_BEST * counts.max():
        return None
    around_m = _COARSE_M[np.argmax(counts >= 0.95 * counts.max())] + _FINE_M
    return around_m[_count_inliers(anchor, cloud_m, around_m, _NEAR_M / 2).argmax()]


def _clouds_m(
    agent_group: AgentGroup, indices: list[int], level_from_first: np.ndarray
) -> list[np.ndarray]:
    frames = [agent_group.dataset[k] for k in indices]
    level_from_world = level_from_first @ invert(frames[0].world_from_sensor)
    return [transform_points(level_from_world @ f.world_from_sensor, f.xyz_m) for f in frames]


def _above_ground(xyz_m: np.ndarray, range_m: float) -> np.ndarray:
    x, y, z = xyz_m.T
    return xyz_m[(z > _HEIGHT_RANGE_M[0]) & (z < _HEIGHT_RANGE_M[1]) & (np.hypot(x, y) < range_m)]


def _sample(xyz_m: np.ndarray) -> np.ndarray:
    return xyz_m[:: len(xyz_m) // _MOST_POINTS + 1]


def _count_inliers(
    receiver: KDTree, sender_m: np.ndarray, shifts_m: np.ndarray, near_m: float = _NEAR_M
) -> np.ndarray:
    """Count, for each shift, the sender's returns that land near a return of the receiver."""
    apart_m = receiver.query(sender_m + shifts_m[:, None], distance_upper_bound=near_m)[0]
    return np.isfinite(apart_m).sum(axis=1)
