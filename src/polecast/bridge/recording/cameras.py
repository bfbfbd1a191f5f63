"""One camera's pictures, turned into frames with its lens and pose."""

import logging
import math

import numpy as np

from polecast.bridge.lgsvl.rig import CameraMount
from polecast.bridge.recording.inbox import Event
from polecast.bridge.recording.transforms import TransformTree
from polecast.core.frame import CameraFrame
from polecast.core.lens import Lens

log = logging.getLogger(__name__)
_GUESSED_VERTICAL_FOV_DEG = 60  # LGSVL's default


class Developer:
    def __init__(
        self, unit: str, sensor: str, mount: CameraMount | None, tree: TransformTree
    ) -> None:
        self.unit, self.sensor, self.mount, self._tree = unit, sensor, mount, tree
        self.world_from_sensor: np.ndarray | None = None  # of the latest frame, if known
        self.count, self.lens_is_guessed = 0, False

    def frame(self, image: Event, sent: Lens | None) -> CameraFrame:
        height, width, _ = image.content.colour.shape
        root, pose = self._tree.locate(image.frame_id, image.stamp_ns)
        if self.mount or root != image.frame_id:
            self.world_from_sensor = pose = self.mount.world_from_sensor if self.mount else pose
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
