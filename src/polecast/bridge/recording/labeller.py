"""Turns one LiDAR's point clouds into frames, with boxes at the time of each cloud."""

import functools
import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from polecast.bridge.lgsvl.rig import LidarMount
from polecast.bridge.messages.detections import WireBoxes
from polecast.bridge.profiles import Profile, boxes_from_wire, swap_cloud_axes
from polecast.bridge.recording.fit import FitCheck
from polecast.bridge.recording.inbox import Cloud, Event
from polecast.bridge.recording.interpolate import interpolate
from polecast.bridge.recording.streams import STAMP_ROUNDING_NS, Stream
from polecast.bridge.recording.transforms import TransformTree
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.core.points import count_returns, full_scale

log = logging.getLogger(__name__)
# With boxes on one side only, they are extrapolated no further than about half a period.
_MAX_EXTRAPOLATION_S = 0.06


@dataclass(frozen=True)
class PairingSettings:
    """The user's options for pairing point clouds with boxes."""

    profile: Profile
    stamp_offset_s: float
    max_gap_s: float
    intensity_max: float | None
    max_frames: int | None


class Labeller:
    """Builds the frames of one LiDAR, and counts how each was labelled."""

    def __init__(
        self,
        unit: str,
        sensor: str,
        mount: LidarMount | None,
        settings: PairingSettings,
        tree: TransformTree,
    ) -> None:
        self.unit, self.sensor, self.mount = unit, sensor, mount
        self.intensity_max = settings.intensity_max
        self.world_from_sensor: np.ndarray | None = None  # of the latest frame, if known
        self.root = ""  # the frame of TF that then stood for the world
        self.counts: Counter[str] = Counter()
        self._settings, self._tree = settings, tree
        self._fit: FitCheck | None = FitCheck(settings.profile)

    @property
    def is_complete(self) -> bool:
        made = self.counts["exact"] + self.counts["interpolated"] + self.counts["unlabelled"]
        return made == self._settings.max_frames

    def instant_ns(self, cloud: Event) -> int:
        """Return the time of the cloud on the clock of the boxes."""
        return cloud.stamp_ns + round(self._settings.stamp_offset_s * 1e9)

    def frame(self, epoch: int, cloud: Event, boxes: Stream | None) -> Frame:
        points = self._scaled(cloud.content)
        self.root, pose = self._tree.locate(cloud.frame_id, cloud.stamp_ns)
        if self.mount or self.root != cloud.frame_id:
            self.world_from_sensor = pose = self.mount.world_from_sensor if self.mount else pose
        samples = self._samples(epoch, cloud, boxes) if boxes else []

        def as_read_by(profile: Profile) -> tuple[Frame, np.ndarray]:
            is_unity = profile.unity_clouds and not cloud.content.is_decoded
            converted = swap_cloud_axes(points, to_unity=False) if is_unity else points
            frame = Frame(self.unit, self.sensor, cloud.stamp_ns, pose, converted, None)
            if not samples:
                return frame, np.zeros(0, dtype=bool)
            labels, is_present = self._boxes(samples, cloud, profile)
            return replace(
                frame, labels=replace(labels, points=count_returns(labels, frame.xyz_m))
            ), is_present

        frame, is_present = as_read_by(self._settings.profile)
        if frame.labels is None:
            self.counts["unlabelled"] += 1
            return frame
        self.counts["exact" if samples[0][0] == 0 else "interpolated"] += 1
        self.counts["skipped_boxes"] += samples[0][1].content.skipped
        if self._fit and len(frame.labels) and len(points):
            self._fit.add(lambda profile: (as_read_by(profile)[0].labels or Boxes.create()).points)
            if self._fit.is_done:
                self.report_fit()
        # An object that appeared or left between two messages is kept only if it has points.
        return replace(
            frame, labels=_one_box_per_id(frame.labels[is_present | (frame.labels.points > 0)])
        )

    def report_fit(self) -> None:
        if self._fit and (advice := self._fit.advice()):
            log.warning("%s/%s: %s", self.unit, self.sensor, advice)
        self._fit = None

    def _scaled(self, cloud: Cloud) -> np.ndarray:
        """Scale intensity to 0..1. The first cloud with non-zero intensity sets the scale."""
        points, raw = cloud.points, cloud.points["intensity"]
        self.counts["skipped_points"] += cloud.skipped
        if self.intensity_max is None and raw.any():
            self.intensity_max = 255.0 if cloud.intensity_is_byte else full_scale([raw])
        scale = self.intensity_max or 1.0
        if len(raw) and raw.max() > scale and not self.counts["clipped"]:
            self.counts["clipped"] = 1
            log.warning(
                "%s/%s: intensity reaches %g and is clipped at %g. Give --intensity-max.",
                self.unit, self.sensor, raw.max(), scale,
            )  # fmt: skip
        points["intensity"] = np.clip(raw / np.float32(scale), 0, 1)
        return points

    def _samples(self, epoch: int, cloud: Event, boxes: Stream) -> list[tuple[float, Event]]:
        """Box messages with their times from the cloud, in the order that `interpolate` takes."""
        instant_ns, gap_s = self.instant_ns(cloud), self._settings.max_gap_s
        conflicting_stamps = boxes.clock.conflicting_stamps
        before, after = (
            # A message whose every box was unusable does not say that the road is empty.
            [
                ((e.stamp_ns - instant_ns) / 1e9, e)
                for e in side
                if (len(e.content.id) or not e.content.skipped)
                and e.stamp_ns not in conflicting_stamps
            ]
            for side in boxes.around(epoch, instant_ns, 3)
        )
        near, far = sorted([before, after], key=lambda side: abs(side[0][0]) if side else np.inf)
        if near and abs(near[0][0]) * 1e9 <= STAMP_ROUNDING_NS:
            return [(0.0, near[0][1])]
        if far and abs(far[0][0] - near[0][0]) <= gap_s:
            others = sorted(near[1:] + far[1:], key=lambda sample: abs(sample[0]))
            return [near[0], far[0], *(other for other in others if abs(other[0]) <= 2 * gap_s)]
        if near and abs(near[0][0]) <= _MAX_EXTRAPOLATION_S:
            return [sample for sample in near if abs(sample[0]) <= 2 * gap_s + _MAX_EXTRAPOLATION_S]
        return []

    def _boxes(
        self, samples: list[tuple[float, Event]], cloud: Event, profile: Profile
    ) -> tuple[Boxes, np.ndarray]:
        """Boxes in the LiDAR's frame at its instant, and whether each was surely there."""
        boxes_root, world_from_boxes = self._tree.locate(samples[0][1].frame_id, cloud.stamp_ns)
        root, world_from_sensor = self._tree.locate(cloud.frame_id, cloud.stamp_ns)
        if self.mount and (root != boxes_root or samples[0][1].frame_id == cloud.frame_id):
            world_from_sensor = self.mount.world_from_sensor
            world_from_boxes = self.mount.world_from_boxes
        elif root != boxes_root:
            world_from_boxes = world_from_sensor  # assume that the sensors coincide
        pose = world_from_boxes.tobytes()
        timed = [(time_s, _converted(e.content, profile, pose)) for time_s, e in samples]
        boxes, is_present = (
            interpolate(timed) if timed[0][0] else (timed[0][1], np.ones(len(timed[0][1]), bool))
        )
        return boxes.transformed(invert(world_from_sensor) @ world_from_boxes), is_present


def _one_box_per_id(boxes: Boxes) -> Boxes:
    """Keep the box with the most points for each id. A teleported object has two boxes."""
    by_points = np.argsort(-boxes.points, kind="stable")
    kept = boxes.id < 0
    kept[by_points[np.unique(boxes.id[by_points], return_index=True)[1]]] = True
    return boxes[kept]


@functools.lru_cache(maxsize=128)
def _converted(wire: WireBoxes, profile: Profile, vehicle_from_sensor: bytes) -> Boxes:
    """Convert a box message. The result is cached, as each message serves several clouds."""
    return boxes_from_wire(wire, profile, np.frombuffer(vehicle_from_sensor).reshape(4, 4))
