"""Turns image messages into camera frames with intrinsics and poses."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from polecast.bridge.lgsvl.rig import CameraMount
from polecast.bridge.messages.images import CameraIntrinsics
from polecast.bridge.recording.inbox import Event
from polecast.bridge.recording.streams import Stream
from polecast.bridge.recording.transforms import TransformTree
from polecast.bridge.topics import folder_for
from polecast.core.frame import CameraFrame
from polecast.core.geometry.lens import Lens

log = logging.getLogger(__name__)
_GUESSED_VERTICAL_FOV_DEG = 60  # LGSVL's default
_MOST_WAITING, _MOST_LENSES = 10, 512


class ImageDecoder:
    """Builds the frames of one camera."""

    def __init__(
        self, unit: str, sensor: str, mount: CameraMount | None, tree: TransformTree
    ) -> None:
        self.unit, self.sensor, self.mount, self._tree = unit, sensor, mount, tree
        self.world_from_sensor: np.ndarray | None = None  # of the latest frame, if known
        self.count, self.lens_is_guessed = 0, False

    def frame(self, image: Event, intrinsics: CameraIntrinsics | None) -> CameraFrame:
        height, width, _ = image.content.colour.shape
        root, pose = self._tree.locate(image.frame_id, image.stamp_ns)
        sent, pose = (
            intrinsics and intrinsics.raw,
            self.mount.world_from_sensor if self.mount else pose,
        )
        if intrinsics and "/image_rect" in image.topic:
            sent, pose = intrinsics.rectified, pose @ intrinsics.camera_from_rectified
        if self.mount or root != image.frame_id:
            self.world_from_sensor = pose
        elif not self.count:
            log.warning(
                "%s has no pose, so its images cannot be paired with a cloud. Send TF, or give "
                "--sensors.", image.topic,
            )  # fmt: skip
        if (lens := sent or (self.mount.lens if self.mount else None)) is None:
            if not self.count:
                log.warning(
                    "%s has no CameraInfo, so its lens is guessed. Give --sensors.", image.topic
                )
            lens = Lens.centred(
                width,
                height,
                max(height / 2 / math.tan(math.radians(_GUESSED_VERTICAL_FOV_DEG / 2)), 1),
            )
            self.lens_is_guessed = True
        self.count += 1
        return CameraFrame(
            self.unit,
            self.sensor,
            image.stamp_ns,
            pose,
            lens.resized(width, height),
            image.content.colour,
            encoded=image.content.encoded,
        )


class Cameras:
    """Holds the images of each camera until its intrinsics are known."""

    def __init__(self, mounts: Sequence[CameraMount], tree: TransformTree) -> None:
        self.decoders: dict[Stream, ImageDecoder] = {}
        self._mounts, self._tree = {mount.topic: mount for mount in mounts}, tree
        self._lenses: dict[str, CameraIntrinsics | None] = {}  # by namespace

    def set_intrinsics(self, topic: str, lens: CameraIntrinsics | None) -> None:
        if len(self._lenses) < _MOST_LENSES:
            self._lenses[topic.rpartition("/")[0] + "/"] = lens

    def release(
        self,
        stream: Stream,
        is_overdue: Callable[[float, bool], bool],
        free_unit: Callable[[str, str], str],
    ) -> Iterator[tuple[CameraFrame, ImageDecoder, int]]:
        """Yield each frame whose intrinsics are known or overdue, with its decoder and epoch."""
        if not stream.waiting:
            return
        if stream not in self.decoders:
            mount = self._mounts.get(stream.topic)
            unit, sensor = (
                (mount.unit, mount.sensor)
                if mount
                else folder_for(stream.topic, stream.frame_id, "camera")
            )
            self.decoders[stream] = ImageDecoder(free_unit(unit, sensor), sensor, mount, self._tree)
        decoder, namespaces = self.decoders[stream], filter(stream.topic.startswith, self._lenses)
        lens = self._lenses.get(max(namespaces, key=len, default=""))
        is_settled = lens or decoder.mount or decoder.count or len(stream.waiting) > _MOST_WAITING
        while stream.waiting and (is_settled or is_overdue(stream.waiting[0].since_s, False)):
            epoch, image, _ = stream.waiting.popleft()
            yield decoder.frame(image, lens), decoder, epoch
