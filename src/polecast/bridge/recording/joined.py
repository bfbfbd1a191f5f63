"""Builds the points and the labels of a sweep that was scanned over several ticks."""

from collections.abc import Sequence

import numpy as np

from polecast.bridge.recording.inbox import Tick
from polecast.bridge.recording.sweeps import phases_deg
from polecast.core.frame import DUAL_POINT_DTYPE
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import transform_points
from polecast.core.points import count_returns


def joined_points(ticks: Sequence[Tick], first_from_ticks: Sequence[np.ndarray]) -> np.ndarray:
    """Return all points in the sensor's frame at the first tick, with each one's `time`."""
    shared = set.intersection(*(set(tick.points.dtype.names or ()) for tick in ticks))
    fields = [
        (n, DUAL_POINT_DTYPE[n]) for n in DUAL_POINT_DTYPE.names or () if n in shared | {"time"}
    ]
    parts = []
    for tick, first_from_tick in zip(ticks, first_from_ticks, strict=True):
        part = np.zeros(len(tick.points), fields)
        for name in shared:
            part[name] = tick.points[name]
        part["time"] += (tick.stamp_ns - ticks[0].stamp_ns) / 1e9
        if not np.allclose(first_from_tick, np.eye(4), rtol=0, atol=1e-9):
            xyz_m = np.column_stack([part[axis] for axis in "xyz"])
            part["x"], part["y"], part["z"] = transform_points(first_from_tick, xyz_m).T
        parts.append(part)
    return np.concatenate(parts)


def labels_of_ticks(
    ticks: Sequence[Tick],
    found: Sequence[tuple[Boxes, np.ndarray]],
    first_from_ticks: Sequence[np.ndarray],
    xyz_m: np.ndarray,
) -> tuple[Boxes, np.ndarray]:
    """Return each object's box at the tick that scanned it, and whether it was surely there.

    Of the ticks that hit an object, the one whose box holds most of the sweep is chosen. An object
    that no tick hit is labelled by the tick that passed nearest to it.

    Args:
        ticks: The sweep's ticks.
        found: The boxes of each tick in the sensor's frame then, and whether each was present.
        first_from_ticks: The (4, 4) pose of the sensor at each tick, relative to the first.
        xyz_m: The (P, 3) points from `joined_points`.
    """
    parts, hits, missed_deg = [], [], []
    tick_xyz_m = np.split(xyz_m, np.cumsum([len(tick.points) for tick in ticks])[:-1])
    for tick, (boxes, _), pose, scanned_m in zip(
        ticks, found, first_from_ticks, tick_xyz_m, strict=True
    ):
        along_deg = (phases_deg(*boxes.centre_m[:, :2].T) - tick.start_deg) % 360
        missed_deg.append(np.minimum(along_deg - tick.length_deg, 360 - along_deg).clip(0))
        parts.append(boxes.transformed(pose))
        hits.append(count_returns(parts[-1], scanned_m))
    boxes, is_present = Boxes.concatenate(parts), np.concatenate([there for _, there in found])
    tick_counts = np.concatenate(hits)
    counts = count_returns(boxes, xyz_m) * (tick_counts > 0)
    best_first = np.lexsort((np.concatenate(missed_deg), -tick_counts, -counts))
    rows = best_first[np.unique(boxes.id[best_first], return_index=True)[1]]
    return boxes[rows], is_present[rows]
