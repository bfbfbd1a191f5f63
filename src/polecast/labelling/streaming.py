"""Detection and tracking for one fixed LiDAR, whose frames come one at a time."""

import logging
import time

import numpy as np

from polecast.core.frame import POINT_DTYPE, Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.datasets.ground import fit_ground_plane
from polecast.datasets.height_map import HeightMap, fit_height_map
from polecast.datasets.levelled import level_points
from polecast.datasets.levelling import level_from_sensor
from polecast.labelling.detections import FrameDetector
from polecast.labelling.live_history import LiveHistory
from polecast.labelling.online import OnlineTracker
from polecast.perception.history import Snapshot
from polecast.perception.inference import BaseDetector

log = logging.getLogger(__name__)
_GROUND_FRAMES = 8  # the height map is fitted to the first frame, and again to this many
_ON_GROUND_M = 0.2
_MOVED_SHARE, _MOVED_FRAMES = 0.5, 3  # so little of the ground, so often, shows a new pose
_SAMPLE_STEP = 16


class StreamingDetector:
    """Finds the ground, learns the background, and gives each frame's tracked boxes."""

    def __init__(self, name: str, detector: BaseDetector, min_score: float | None) -> None:
        self._name, self._detector = name, detector
        self._tracker = OnlineTracker(detector.config, min_score)
        self._level_from_sensor: np.ndarray | None = None
        self._ground, self._clouds_m = HeightMap.level(), list[np.ndarray]()
        self._ground_share, self._frames_off_ground = 0.0, 0
        self._last: tuple[int, float] | None = None  # the last stamp, and when it came
        self._time_s = 0.0
        self._warned: set[str] = set()
        self._forget_scene()

    def _forget_scene(self) -> None:
        self._tracker.reset()
        self._history = LiveHistory()
        self._frame_detector = FrameDetector(self._detector)

    def step(self, frame: Frame) -> Boxes | None:
        """Return the boxes in the sensor's frame, or None while no ground has been found."""
        if (level := self._level_from_sensor) is None:
            if (plane := fit_ground_plane([frame])) is None:
                self._warn_once("found no ground yet, so no boxes are published. Check --profile.")
                return None
            self._level_from_sensor = level = level_from_sensor(plane, 0.0)
            self._clouds_m, self._ground_share = [], 0.0
            self._forget_scene()
        xyzi = level_points(frame.points, level)
        if len(self._clouds_m) < _GROUND_FRAMES:
            self._clouds_m.append(xyzi[:, :3])
            if len(self._clouds_m) in (1, _GROUND_FRAMES):
                self._ground = fit_height_map(np.vstack(self._clouds_m))
        self._watch_ground(self._ground.flattened(xyzi[::_SAMPLE_STEP]))
        self._advance(frame.stamp_ns)

        detector = self._detector
        is_thinned = detector.config.preset.is_two_stage
        origin_m = level[:3, 3]
        snapshot = Snapshot.of(
            xyzi, self._ground, origin_m, detector.reach_m, is_thinned=is_thinned
        )
        points = self._history.step(snapshot, self._time_s)
        rows = self._frame_detector.step(points, self._time_s)
        rows["box"][:, 2] += self._ground.z_m(rows["box"][:, :2])
        return self._tracker.step(rows, self._time_s).transformed(invert(level))

    def _watch_ground(self, flattened: np.ndarray) -> None:
        """Look for the ground again if the points no longer lie on it."""
        if not len(flattened):
            return
        share = float((np.abs(flattened[:, 2]) < _ON_GROUND_M).mean())
        self._ground_share = self._ground_share or share
        is_off = share < _MOVED_SHARE * self._ground_share
        self._frames_off_ground = self._frames_off_ground + 1 if is_off else 0
        if self._frames_off_ground == _MOVED_FRAMES:
            self._warn_once("the ground has moved, and is found again. The sensor must be fixed.")
            self._level_from_sensor, self._frames_off_ground = None, 0

    def _advance(self, stamp_ns: int) -> None:
        now_s = time.monotonic()
        last_ns, last_s = self._last or (stamp_ns - 1, now_s)
        self._last = stamp_ns, now_s
        if stamp_ns < last_ns:  # a simulation or a bag has started again
            self._forget_scene()
        elif stamp_ns == last_ns:
            self._warn_once("clouds repeat their stamps, so speeds go by the times of arrival.")
        self._time_s += (stamp_ns - last_ns) / 1e9 if stamp_ns > last_ns else now_s - last_s

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s: %s", self._name, text)


def warm_up(detector: BaseDetector) -> None:
    """Load the compiled code on a road with a car's side on it, so that no cloud waits for it."""
    points = np.zeros(4000, POINT_DTYPE)
    rng = np.random.default_rng(0)
    points["x"], points["y"], points["z"] = *rng.uniform(-15, 15, (2, len(points))), -5
    side = points[:300]
    side["x"], side["y"], side["z"] = (*rng.uniform((8, 4, -4.8), (12.5, 4.1, -3.5), (300, 3)).T,)
    streaming = StreamingDetector("", detector, None)
    for stamp_s in (0, 1, 2, 3, 3.1):  # the last has a background, and is seen only in part
        streaming.step(Frame("", "", round(stamp_s * 1e9), np.eye(4), points, None))
