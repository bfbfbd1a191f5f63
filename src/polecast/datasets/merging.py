"""Merging of the point clouds and labels that several sensors have at one instant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.reader import SAME_INSTANT_NS, Dataset


def unplaced(infos: Sequence[SensorInfo]) -> list[str]:
    """The sensors whose place among the others is not known."""
    several_units = len({info.unit for info in infos}) > 1
    return [
        info.key
        for info in infos
        if (info.world_from_sensor is None and len(infos) > 1)
        or (several_units and info.has_local_pose)
    ]


def instants(dataset: Dataset) -> np.ndarray:
    """(T, sensors) indices into the dataset, or -1. Each frame is in exactly one instant."""
    stamps, columns = dataset.stamps_ns, dataset.sensor_numbers()
    table = np.full((len(dataset), len(dataset.sensors)), -1)
    row, start_ns = -1, 0
    for index, (stamp_ns, column) in enumerate(zip(stamps, columns, strict=True)):
        if row < 0 or table[row, column] >= 0 or stamp_ns - start_ns > SAME_INSTANT_NS:
            row, start_ns = row + 1, stamp_ns
        table[row, column] = index
    return table[: row + 1]


def merge_frames(frames: Sequence[Frame], world_from_merged: np.ndarray) -> Frame:
    """One cloud, with the fields that all have. It is labelled only if every frame is.

    The frames' points are moved in place, so the frames cannot be used afterwards.
    """
    from polecast.datasets.records import move_in_place, xyz_columns

    poses = [invert(world_from_merged) @ frame.world_from_sensor for frame in frames]
    names = [
        n
        for n in frames[0].points.dtype.names or ()
        if all(n in (f.points.dtype.names or ()) for f in frames)
    ]
    fields = [(name, frames[0].points.dtype[name]) for name in names]
    for pose, frame in zip(poses, frames, strict=True):
        if not np.array_equal(pose, np.eye(4)):
            move_in_place(pose, *xyz_columns(frame.points))
    points = frames[0].points
    if len(frames) > 1:
        points = np.concatenate([frame.points[names].astype(fields) for frame in frames])
    labelled = [
        f.labels.transformed(pose)
        for pose, f in zip(poses, frames, strict=True)
        if f.labels is not None
    ]
    labels = merge_labels(labelled) if len(labelled) == len(frames) else None
    return replace(frames[0], world_from_sensor=world_from_merged, points=points, labels=labels)


def merge_labels(parts: Sequence[Boxes], returns: np.ufunc = np.add) -> Boxes:
    """Each object once, with its returns joined. Sensors need not agree on ids."""
    merged = parts[0] if parts else Boxes.create()
    for boxes in parts[1:]:
        match = np.full(len(boxes), -1)
        if len(merged):
            apart_m = np.linalg.norm(boxes.centre_m[:, None, :2] - merged.centre_m[:, :2], axis=2)
            same_id = (boxes.id[:, None] == merged.id) & (merged.id >= 0) & (apart_m < 3)
            width_m = np.minimum(boxes.size_m[:, None, 1], merged.size_m[:, 1])
            same_place = (boxes.class_name[:, None] == merged.class_name) & (
                apart_m < 0.9 * width_m
            )
            cost = np.where(same_id, -1.0, np.where(same_place, apart_m, np.inf))
            match = np.where(np.isfinite(cost.min(axis=1)), cost.argmin(axis=1), -1)
        points, visibility = merged.points.copy(), merged.visibility.copy()
        returns.at(points, match[match >= 0], boxes.points[match >= 0])
        np.fmax.at(visibility, match[match >= 0], boxes.visibility[match >= 0])
        new = boxes[match < 0]
        new = replace(new, id=np.where(np.isin(new.id, merged.id), -1, new.id))
        merged = Boxes.concatenate([replace(merged, points=points, visibility=visibility), new])
    return merged
