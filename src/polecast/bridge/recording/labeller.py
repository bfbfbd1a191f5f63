"""Turns one LiDAR's point clouds into frames, with boxes at the time of each cloud."""

import functools
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.recfunctions import repack_fields

from polecast.bridge.lgsvl.rig import LidarMount
from polecast.bridge.messages.detections import WireBoxes
from polecast.bridge.profiles import Profile, boxes_from_wire, swap_cloud_axes
from polecast.bridge.recording.class_names import ClassNames, with_names
from polecast.bridge.recording.fit import FitCheck
from polecast.bridge.recording.inbox import ACTOR_ID_FIELDS, Cloud, Event
from polecast.bridge.recording.interpolate import interpolate
from polecast.bridge.recording.joined import joined_points, labels_of_ticks
from polecast.bridge.recording.placement import place, unrelated_warning
from polecast.bridge.recording.streams import STAMP_ROUNDING_NS, Stream
from polecast.bridge.recording.transforms import TransformTree
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.core.points import count_returns, full_scale

log = logging.getLogger(__name__)
# With boxes on one side only, they are extrapolated no further than about half a period.
_MAX_EXTRAPOLATION_S = 0.06
_OFF_CENTRE_M = 1.0  # a box may be this far from its object until its model's offset is known


@dataclass(frozen=True)
class PairingSettings:
    """The user's options for pairing point clouds with boxes."""

    profile: Profile
    stamp_offset_s: float
    max_gap_s: float
    intensity_max: float | None
    max_frames: int | None


@dataclass(frozen=True)
class Context:
    """What all LiDARs of a recording share."""

    tree: TransformTree
    class_names: ClassNames
    warn_once: Callable[[str], None]


class Labeller:
    """Builds the frames of one LiDAR, and counts how each was labelled."""

    def __init__(
        self,
        unit: str,
        sensor: str,
        mount: LidarMount | None,
        settings: PairingSettings,
        context: Context,
    ) -> None:
        self.unit, self.sensor, self.mount = unit, sensor, mount
        self.intensity_max = settings.intensity_max
        self.world_from_sensor: np.ndarray | None = None  # of the latest frame, if known
        self.root = ""  # the frame of TF that then stood for the world
        self.counts: Counter[str] = Counter()
        self._settings, self._context, self._tree = settings, context, context.tree
        self._frame_ids = ("", "")  # of the boxes and the clouds
        self._object_ids_match = self._has_assumed = False
        self._fit: FitCheck | None = FitCheck(settings.profile)

    @property
    def is_complete(self) -> bool:
        made = self.counts["exact"] + self.counts["interpolated"] + self.counts["unlabelled"]
        return made == self._settings.max_frames

    def instant_ns(self, cloud: Event) -> int:
        """Return the time of the cloud on the clock of the boxes."""
        return cloud.stamp_ns + round(self._settings.stamp_offset_s * 1e9)

    def is_ready(self, boxes: Event, cloud: Event) -> bool:
        """Return whether the TF and the class names that these boxes need have arrived."""
        profile = self._settings.profile
        if not (profile.sends_origins or boxes.content.is_centred):
            return True
        placement = place(boxes, cloud, self.mount, self._tree, profile)
        if not placement or (placement.assumption and not self._has_assumed):
            return False
        if self._tf_lag_s(boxes, cloud, if_in_doubt=True):
            return False
        return profile.name != "isaac" or not self._unnamed(boxes)

    def frame(self, epoch: int, cloud: Event, boxes: Stream | None) -> Frame:
        """Return the frame of a cloud, which is unlabelled if no boxes fit its time and frame."""
        self.root, pose = self._tree.locate(cloud.frame_id, cloud.stamp_ns)
        if self.mount or self.root != cloud.frame_id:
            self.world_from_sensor = pose = self.mount.world_from_sensor if self.mount else pose
        ticks = cloud.content.ticks
        instants = [replace(cloud, stamp_ns=tick.stamp_ns) for tick in ticks] or [cloud]
        poses = [self._tree.locate(cloud.frame_id, tick.stamp_ns)[1] for tick in ticks]
        first_from_ticks = [invert(poses[0]) @ later for later in poses]
        points = joined_points(ticks, first_from_ticks) if ticks else cloud.content.points
        points = self._scaled(replace(cloud.content, points=points))
        samples = [self._samples(epoch, one, boxes) if boxes else [] for one in instants]
        is_labelled = all(samples) and self._is_placed(samples[0][0][1], cloud)

        def as_read_by(profile: Profile) -> tuple[Frame, np.ndarray]:
            is_unity = profile.unity_clouds and not cloud.content.is_decoded
            converted = swap_cloud_axes(points, to_unity=False) if is_unity else points
            frame = Frame(self.unit, self.sensor, cloud.stamp_ns, pose, converted, None)
            if not is_labelled:
                return frame, np.zeros(0, dtype=bool)
            found = [self._boxes(*pair, profile) for pair in zip(samples, instants, strict=True)]
            labels, is_present = (
                labels_of_ticks(ticks, found, first_from_ticks, frame.xyz_m) if ticks else found[0]
            )
            return replace(
                frame, labels=replace(labels, points=count_returns(labels, frame.xyz_m))
            ), is_present

        frame, is_present = as_read_by(self._settings.profile)
        if frame.labels is None:
            self.counts["unlabelled"] += 1
            return self._with_instances(frame, cloud, boxes)
        is_exact = all(sample[0][0] == 0 for sample in samples)
        self.counts["exact" if is_exact else "interpolated"] += 1
        self.counts["skipped_boxes"] += samples[0][0][1].content.skipped
        if self._fit and len(frame.labels) and len(points):
            self._fit.add(lambda profile: (as_read_by(profile)[0].labels or Boxes.create()).points)
            if self._fit.is_done:
                self.report_fit()
        # An object that appeared or left between two messages is kept only if it has points.
        labels = _one_box_per_id(frame.labels[is_present | (frame.labels.points > 0)])
        labels = self._named(labels, samples[0][0][1])
        return self._with_instances(replace(frame, labels=labels), cloud, boxes)

    def _is_placed(self, boxes: Event, cloud: Event) -> bool:
        """Return whether the two frames can be related, and warn of any doubt about that."""
        profile, self._frame_ids = self._settings.profile, (boxes.frame_id, cloud.frame_id)
        placement = place(boxes, cloud, self.mount, self._tree, profile)
        if text := placement.assumption if placement else unrelated_warning(boxes, cloud, profile):
            self._context.warn_once(text)
            self._has_assumed = True
        elif self._tf_lag_s(boxes, cloud, if_in_doubt=False) > _MAX_EXTRAPOLATION_S:
            self._context.warn_once(
                f"the moving TF between '{boxes.frame_id}' and '{cloud.frame_id}' ends before "
                f"some clouds on {cloud.topic}. They use its last pose, so their boxes may be off."
            )
        return placement is not None

    def _tf_lag_s(self, boxes: Event, cloud: Event, *, if_in_doubt: bool) -> float:
        """Return how much TF is still missing to relate the two frames at the cloud's time."""
        end_ns = max((tick.stamp_ns for tick in cloud.content.ticks), default=cloud.stamp_ns)
        boxes_frame = "" if self._settings.profile.name == "isaac" else boxes.frame_id
        return self._tree.lag_s(boxes_frame, cloud.frame_id, end_ns, if_in_doubt=if_in_doubt)

    def _unnamed(self, boxes: Event) -> bool:
        names = self._context.class_names.at(boxes.topic, boxes.stamp_ns)
        return any(label.isdecimal() and label not in names for label in boxes.content.label)

    def _named(self, labels: Boxes, boxes: Event) -> Boxes:
        """Classify the labels whose class came as a number, or say how that can be done."""
        is_isaac = self._settings.profile.name == "isaac"
        if is_isaac:
            labels = with_names(labels, self._context.class_names.at(boxes.topic, boxes.stamp_ns))
        if boxes.content.is_centred and self._unnamed(boxes):
            fix = "If Isaac Sim sends them, give --profile isaac."
            if is_isaac:
                fix = "Enable the camera helper's semantic labels, and record their topic too."
            self._context.warn_once(
                f"{boxes.topic} has class numbers that no semantic_labels topic names, so they "
                f"are stored as 'other'. {fix}"
            )
        return labels

    def _with_instances(self, frame: Frame, cloud: Event, boxes: Stream | None) -> Frame:
        """Keep a simulator's per-point object ids as `instance` only if they are the labels'."""
        if not (field := cloud.content.object_id_field):
            return frame
        labels, ids = frame.labels, frame.points["instance"]
        has_sent_ids = not (boxes and boxes.associator and boxes.associator.has_assigned)
        if field in ACTOR_ID_FIELDS:  # CARLA's is always the actor's id
            self._object_ids_match = True
        elif labels and has_sent_ids and not self._object_ids_match:
            members = zip(labels.id, labels.members(frame.xyz_m, _OFF_CENTRE_M), strict=True)
            held = sum((ids[inside] == id).sum() for id, inside in members if id)
            self._object_ids_match = held > 0.5 * np.isin(ids, labels.id[labels.id > 0]).sum()
        if self._object_ids_match:
            if labels is not None:  # signs and lights are actors too, but have no label
                ids[~np.isin(ids, labels.id)] = 0
            return frame
        if labels and labels.points.any():
            self._context.warn_once(
                f"{cloud.topic}: the point field '{field.removesuffix('__0000')}' does not hold "
                "the ids of the boxes, so it is not stored."
            )
        others = [name for name in frame.points.dtype.names or () if name != "instance"]
        return replace(frame, points=repack_fields(frame.points[others]))

    def report_fit(self) -> None:
        if self._fit and (advice := self._fit.advice(*self._frame_ids)):
            log.warning("%s/%s: %s", self.unit, self.sensor, advice)
        self._fit = None

    def _scaled(self, cloud: Cloud) -> np.ndarray:
        """Scale intensity to 0..1. The first cloud with non-zero intensity sets the scale."""
        points, raw = cloud.points, cloud.points["intensity"].copy()  # contiguous, so faster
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
        raw /= np.float32(scale)
        points["intensity"] = raw.clip(0, 1, out=raw)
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
        placement = place(samples[0][1], cloud, self.mount, self._tree, self._settings.profile)
        assert placement  # `frame` has checked this
        world_from_boxes, world_from_sensor, _ = placement
        pose = world_from_boxes.tobytes()
        timed = [(time_s, _converted(e.content, profile, pose)) for time_s, e in samples]
        boxes, is_present = (
            interpolate(timed) if timed[0][0] else (timed[0][1], np.ones(len(timed[0][1]), bool))
        )
        return boxes.transformed(invert(world_from_sensor) @ world_from_boxes), is_present


def _one_box_per_id(boxes: Boxes) -> Boxes:
    """Keep the box with the most points for each id. A teleported object has two boxes."""
    if len(set(boxes.id.tolist())) == len(boxes):
        return boxes
    by_points = np.argsort(-boxes.points, kind="stable")
    kept = boxes.id < 0
    kept[by_points[np.unique(boxes.id[by_points], return_index=True)[1]]] = True
    return boxes[kept]


@functools.lru_cache(maxsize=128)
def _converted(wire: WireBoxes, profile: Profile, vehicle_from_sensor: bytes) -> Boxes:
    """Convert a box message. The result is cached, as each message serves several clouds."""
    return boxes_from_wire(wire, profile, np.frombuffer(vehicle_from_sensor).reshape(4, 4))
