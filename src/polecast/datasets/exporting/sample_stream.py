"""A dataset's instants as a format takes them: merged, levelled and filtered."""

import contextlib
import functools
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert, make_pose, transform_points
from polecast.core.names import match_name
from polecast.core.points import count_returns
from polecast.core.running.progress import Progress
from polecast.datasets.exporting.camera import Pinhole, pinhole
from polecast.datasets.exporting.consumer import Consumer
from polecast.datasets.exporting.sample import Dropped, Instants, Sample
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.merging import instants, merge_frames, unplaced
from polecast.datasets.picture_frames import PictureFrames
from polecast.datasets.reader import Dataset
from polecast.datasets.splits import GAP
from polecast.datasets.threads import in_order

_INCOMPLETE = "frames of instants that some unit lacks"


@dataclass(frozen=True)
class ExportFormat:
    write: Callable[[Path, Instants, Dropped], Sequence[Consumer] | None]
    # Writes the clouds of one instant, which has the given number, before `write` gets it. Several
    # threads call it at once.
    write_clouds: Callable[[Path, int, list[Sample]], None] | None = None
    ground_z_m: float | None = None  # where a levelled frame has the ground; None keeps the tilt
    takes_unlabelled: bool = False
    is_cooperative: bool = False  # needs every stream at every instant, in one world
    only_file: str | None = None  # what it writes, if that can stand alone
    rectifies: bool = True  # whether it writes pictures as pinholes without distortion
    # Writes a dataset that has only pictures, and returns what to tell the user.
    write_without_clouds: Callable[[Path, Instants, Dropped], str] | None = None


@dataclass(frozen=True)
class _Instant:
    """The plan of one instant, which is made without reading a cloud or a label."""

    row: np.ndarray  # of the table of instants
    split: str
    number: int  # among the instants that the format takes
    first_id: int
    streams: dict[str, list[int]]  # those that are taken, each with the columns that have a frame
    dropped: Dropped


class SampleStream:
    def __init__(
        self,
        dataset: Dataset,
        format: ExportFormat,
        merge: str | None,
        min_points: int,
        ground_z_m: float | None,
    ) -> None:
        self.frames: Counter[str] = Counter()
        self.pictures: set[Path] = set()
        self.dropped, self.boxes = Dropped(), 0
        self._dataset, self._format, self._min_points = dataset, format, min_points
        merge = merge and match_name(merge, ("unit", "all"), "way to merge")
        self._infos = infos = [
            info for info in dataset.manifest.sensors if info.key in dataset.sensors
        ]
        self._has_clouds = not isinstance(dataset, PictureFrames)
        self._groups: dict[str, list[int]] = {}
        for column, info in enumerate(infos):
            name = {"all": "all", "unit": info.unit}.get(merge or "", f"{info.unit}_{info.name}")
            name += f"_{column}" * (not merge and name in self._groups)
            self._groups.setdefault(name, []).append(column)
        joined = [[infos[c] for c in columns] for columns in self._groups.values()]
        for together in [infos] if format.is_cooperative else joined:
            if keys := unplaced(together):
                raise PolecastError(
                    f"cannot join {', '.join(keys)}: no pose is known in a common world. Record "
                    "with --scenario, or export without --merge and one --sensor at a time."
                )
        self.fisheyes: set[str] = set()  # those whose pictures were handed out
        self.table, self._sequences = instants(dataset), dataset.sequence_numbers()
        if format.is_cooperative:
            present = [
                (self.table[:, columns] >= 0).any(axis=1) for columns in self._groups.values()
            ]
            whole = np.all(present, axis=0)
            self.dropped[_INCOMPLETE] += int((self.table[~whole] >= 0).sum())
            if not whole.any():
                raise PolecastError(
                    f"{dataset.root}: no instant has a frame of every sensor, as this format "
                    "needs. Give --sensor, or more --frames."
                )
            self.table = self.table[whole]
        self._ground_z_m = ground_z_m
        self._levelled = None if ground_z_m is None else LevelledDataset(dataset)

    def exported(self) -> np.ndarray:
        """The frames that the splits are to share out."""
        indices = np.sort(self.table[self.table >= 0])
        if self._format.takes_unlabelled:
            return indices
        return indices[np.array([self._dataset.is_labelled(k) for k in indices], dtype=bool)]

    @contextlib.contextmanager
    def samples(
        self, root: Path, splits: np.ndarray, poses: TextIO, threads: int, progress: Progress
    ) -> Iterator[Instants]:
        """Yield the instants in order. Their clouds are read and written ahead, in threads."""

        def counted(results: Iterator[tuple[list[Sample], str, Dropped]]) -> Instants:
            for done, (batch, pose_lines, dropped) in enumerate(results, 1):
                poses.write(pose_lines)
                self.dropped.update(dropped)
                for sample in batch:
                    self.frames[sample.split] += 1
                    self.boxes += len(sample.labels)
                    for image in filter(None, (view.source for view in sample.cameras)):
                        self.pictures.add(image.path)
                        if image.lens.is_fisheye:
                            self.fisheyes.add(f"{image.unit}/{image.camera}")
                if batch:
                    yield batch
                progress("Instants", done, len(self.table))

        with in_order(functools.partial(self._load, root), self._plan(splits), threads) as results:
            yield counted(results)

    def _plan(self, splits: np.ndarray) -> Iterator[_Instant]:
        number = first_id = 0
        for row in self.table:
            names = set(splits[row[row >= 0]].tolist()) - {""}
            streams, dropped = {}, Dropped()
            for stream, columns in self._groups.items():
                present = [column for column in columns if row[column] >= 0]
                # `exported` gives a split to exactly the frames that the format takes.
                if not all(splits[row[column]] for column in present):
                    dropped["unlabelled frames"] += 1
                elif present:
                    streams[stream] = present
            if self._format.is_cooperative and len(streams) < len(self._groups):
                dropped[_INCOMPLETE] += len(streams)
                streams = {}
            split = names.pop() if len(names) == 1 else GAP
            yield _Instant(row, split, number, first_id, streams, dropped)
            number, first_id = number + bool(streams), first_id + len(streams)

    def _load(self, root: Path, instant: _Instant) -> tuple[list[Sample], str, Dropped]:
        """Make an instant's samples and the lines of their poses, and write their clouds."""
        batch, pose_lines = [], ""
        for id, (stream, present) in enumerate(instant.streams.items(), instant.first_id):
            indices = instant.row[present].tolist()
            frames = [self._frame(index) for index in indices]
            info = self._infos[present[0]]
            level = self._cloud_from_sensor(indices[0])
            merged = merge_frames(frames, frames[0].world_from_sensor @ invert(level))
            # Pictures have their stored poses, and a unit's cameras are knocked with its LiDAR.
            stored_from_cloud = self._dataset.world_from_sensor(indices[0]) @ invert(level)
            labels = self._kept(merged, instant.dropped)
            frame = replace(merged, labels=None if merged.labels is None else labels)
            batch.append(
                Sample(
                    f"{id:06d}",
                    stream,
                    len(self._groups[stream]) > 1,
                    bool(info.on_vehicle),
                    int(self._sequences[indices[0]]),
                    instant.split,
                    frame,
                    labels,
                    self._cameras(indices, frame.unit, stored_from_cloud),
                    self._ground_z_m,
                )
            )
            origin_m = transform_points(level, np.array(info.origin_m or (0.0, 0.0, 0.0)))
            is_unknown = info.basis.get("origin_m") == "unknown"
            line = _poses(batch[-1], frames)
            line["origin_m"] = None if is_unknown else origin_m.tolist()
            pose_lines += json.dumps(line, ensure_ascii=False) + "\n"
        if batch and self._has_clouds and self._format.write_clouds:
            self._format.write_clouds(root, instant.number, batch)
        return batch, pose_lines, instant.dropped

    def _frame(self, index: int) -> Frame:
        """Read a frame, with a pose that follows any knock if the export is levelled."""
        frame = self._dataset[index]
        if self._levelled is None:
            return frame
        pose = self._levelled.mount(index).world_from_sensor(frame.stamp_ns)
        return replace(frame, world_from_sensor=pose)

    def _cloud_from_sensor(self, index: int) -> np.ndarray:
        """Return the transform from a frame's sensor to the frame in which it is exported."""
        if self._levelled is None or self._ground_z_m is None:
            return np.eye(4)
        level = self._levelled.level_frame(index)
        if level.plane is None:
            return level.level_from_sensor
        return make_pose((0, 0, self._ground_z_m)) @ level.level_from_sensor

    def _cameras(
        self, indices: list[int], own_unit: str, world_from_cloud: np.ndarray
    ) -> list[Pinhole]:
        images = {(one.unit, one.camera): one for k in indices for one in self._dataset.images(k)}
        return [
            pinhole(camera if unit == own_unit else f"{unit}_{camera}", one, world_from_cloud)
            for (unit, camera), one in images.items()
        ]

    def _kept(self, frame: Frame, dropped: Dropped) -> Boxes:
        labels = frame.labels or Boxes.create()
        if self._has_clouds and np.isnan(labels.points).any():
            labels = replace(labels, points=count_returns(labels, frame.xyz_m))
        is_faint, what = (
            labels.points < self._min_points,
            "points" if self._has_clouds else "pixels",
        )
        dropped[f"boxes with too few {what}"] += int(is_faint.sum())
        return labels[~is_faint]


def _poses(sample: Sample, sources: list[Frame]) -> dict[str, object]:
    return {
        "id": sample.id,
        "stream": sample.stream,
        "split": sample.split,
        "world_from_cloud": sample.frame.world_from_sensor.tolist(),
        "sources": [
            {
                "sensor": f"{f.unit}/{f.sensor}",
                "stamp_ns": f.stamp_ns,
                "world_from_sensor": f.world_from_sensor.tolist(),
            }
            for f in sources
        ],
    }
