"""How one sensor of a dataset is mounted: its ground, whether it moves, and its knocks."""

import bisect
import functools
import logging

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import invert
from polecast.datasets.ground import is_simulated, sensor_ground, shows_gravity, warn_of_doubt
from polecast.datasets.ground_search import find_ground, follow_ground
from polecast.datasets.levelling import LevelFrame, level_frame_over
from polecast.datasets.motion import Knock, Motion, find_motion
from polecast.datasets.reader import Dataset, read_points, whole_recording
from polecast.datasets.records import stacked_xyz

log = logging.getLogger(__name__)
_POSE_FRAMES = 8
_MOVED_M = 3.0  # the published poses of a fixed sensor can differ by a metre
_GROUND_FRAMES = 3
_MOST_SLOPE_DEG = 18.0  # of a road
_NEARLY_LEVEL_DEG = 3.0


class Mount:
    """Gives the level frame of each of a sensor's frames.

    A fixed sensor has one steady level frame, which is that of its first pose. Its knocks are
    looked for in its whole recording, so every selection of its frames gets the same level frame.
    A moving sensor has a level frame over each frame's own ground.
    """

    def __init__(self, dataset: Dataset, sensor: str) -> None:
        self.info = dataset.manifest.sensor(sensor)
        selected = dataset.select(sensor)
        # A selection may be shuffled, or hold a frame twice.
        selected = selected[np.unique(selected.stamps_ns, return_index=True)[1]]
        # A simulation's poses and ground are exact, and a camera has no clouds.
        self._reads_clouds = self.info.type == "lidar" and not is_simulated(dataset)
        whole = whole_recording(dataset, sensor) if self._reads_clouds else selected
        self._study(whole if len(whole) > len(selected) else selected)
        if not self.motion.is_fixed and 1 < len(selected) < len(self._frames):
            self._study(selected)  # it may stand still in this part, such as in one sequence
        self._last_selected = self._number(int(selected.stamps_ns[-1]))
        self._moving_level_frames: dict[int, LevelFrame] = {}

    @property
    def knocks(self) -> list[Knock]:
        """The knocks up to the last selected frame."""
        return [knock for knock in self.motion.knocks if knock.frame <= self._last_selected]

    @property
    def moves_without_poses(self) -> bool:
        """Whether only the clouds show that the sensor moves."""
        return not (self.motion.is_fixed or self.info.on_vehicle or self._poses_move())

    @functools.cached_property
    def has_level_world(self) -> bool:
        """Whether the sensor's poses are in a world that is shared, and whose z is up."""
        if self.info.world_from_sensor is None or self.info.has_local_pose:
            return False
        stamp_ns = int(self._stamps_ns[0])
        most_tilt_deg = (
            _MOST_SLOPE_DEG
            if shows_gravity(self.world_from_sensor(stamp_ns))
            else _NEARLY_LEVEL_DEG
        )
        return bool(self.world_from_level(stamp_ns)[2, 2] > np.cos(np.radians(most_tilt_deg)))

    def knocks_before(self, stamp_ns: int) -> int:
        """Count the knocks that have changed the sensor's pose at this time."""
        frames = [knock.frame for knock in self.motion.knocks]
        return bisect.bisect(frames, self._number(stamp_ns))

    def level_frame(self, stamp_ns: int) -> LevelFrame:
        if self.motion.is_fixed or not self._reads_clouds or self.ground.plane is None:
            return self._steady_level_frames[self.knocks_before(stamp_ns)]
        if stamp_ns not in self._moving_level_frames:
            plane = follow_ground(self._cloud_m(self._number(stamp_ns)), self.ground.plane)
            self._moving_level_frames[stamp_ns] = level_frame_over(plane, self.info)
        return self._moving_level_frames[stamp_ns]

    def world_from_sensor(self, stamp_ns: int) -> np.ndarray:
        """Return a frame's pose, corrected for knocks."""
        stored = self._frames.world_from_sensor(self._number(stamp_ns))
        return self.knock_in_world(stamp_ns) @ stored

    def knock_in_world(self, stamp_ns: int) -> np.ndarray:
        """Return the (4, 4) motion in the world that the poses stored for this time have missed."""
        knocks = self.motion.knocks[: self.knocks_before(stamp_ns)]
        if not knocks:
            return np.eye(4)
        world_from_first = self._frames.world_from_sensor(knocks[0].frame - 1)
        stored = self._frames.world_from_sensor(self._number(stamp_ns))
        return world_from_first @ knocks[-1].first_from_sensor @ np.linalg.inv(stored)

    def world_from_level(self, stamp_ns: int) -> np.ndarray:
        """Return the pose of a frame's level frame. It is the identity if no pose is stored."""
        notes = self._frames.notes(self._number(stamp_ns))
        if self.info.world_from_sensor is None and "world_from_sensor" not in notes:
            return np.eye(4)
        level_from_sensor = self.level_frame(stamp_ns).level_from_sensor
        return self.world_from_sensor(stamp_ns) @ invert(level_from_sensor)

    def sample_cloud_m(self) -> np.ndarray:
        """Return the (P, 3) points of a frame in the middle of the recording."""
        return self._cloud_m(len(self._frames) // 2)

    def require_ground(self) -> None:
        """Raise an error, for work that cannot go on without the ground."""
        if self.ground.plane is None:
            raise PolecastError(
                f"{self._frames.root}: found no ground under {self.info.key}. Set its ground_plane "
                "in dataset.json."
            )

    def warn(self) -> None:
        """Log whatever a user should know before trusting results in this sensor's level frame."""
        key = self.info.key
        if self.ground.plane is None:
            log.warning(
                "%s: found no ground, so its clouds are not levelled. Set its ground_plane in "
                "dataset.json.",
                key,
            )
        if self.ground.doubt:
            warn_of_doubt(key, self.ground.doubt)
        if self.moves_without_poses:
            log.info("%s: its clouds show that it moves, so each frame gets its own ground.", key)
        for knock in self.knocks:
            log.warning("%s. Its later frames are corrected for that.", self.describe(knock))

    def describe(self, knock: Knock) -> str:
        stamp_ns = self._stamps_ns[knock.frame]
        time_s = (stamp_ns - self._stamps_ns[0]) / 1e9
        return (
            f"{self.info.key} moved at frame {knock.frame}, after {time_s:.1f} s (stamp "
            f"{stamp_ns:019d}): a knock turned it by {knock.turn_deg:.1f} degrees and shifted it "
            f"by {knock.shift_m:.2f} m"
        )

    def _study(self, frames: Dataset) -> None:
        self._frames = frames
        self._stamps_ns = frames.stamps_ns
        self.ground = sensor_ground(frames, self.info.key)
        self.motion = self._find_motion()

    def _find_motion(self) -> Motion:
        if self.info.on_vehicle or self._poses_move():
            return Motion(is_fixed=False)
        if not self._reads_clouds or self.ground.plane is None:
            return Motion(is_fixed=True)
        motion = find_motion(self._cloud_m, len(self._frames), self.ground.plane)
        if self.info.on_vehicle is False and not motion.is_fixed:  # the user knows better
            return Motion(is_fixed=True)
        return motion

    def _poses_move(self) -> bool:
        frames = range(0, len(self._frames), len(self._frames) // _POSE_FRAMES + 1)
        places_m = [self._frames.world_from_sensor(k)[:3, 3] for k in frames]
        return bool(np.ptp(places_m, axis=0).max() >= _MOVED_M)

    @functools.cached_property
    def _steady_level_frames(self) -> list[LevelFrame]:
        """The level frame before any knock, followed by the same frame as seen after each."""
        first = level_frame_over(self._first_plane(), self.info)
        level_frames = [first]
        for knock in self.motion.knocks:
            pose = first.level_from_sensor @ knock.first_from_sensor
            level_frames.append(LevelFrame(pose, pose[2], first.region))
        return level_frames

    def _first_plane(self) -> np.ndarray | None:
        """Return the ground before any knock. An estimate may come from frames after one."""
        plane = self.ground.plane
        is_estimate = (
            self.info.ground_plane is None or self.info.basis.get("ground_plane") == "estimated"
        )
        if plane is None or not (is_estimate and self.motion.knocks):
            return plane
        frames = np.linspace(0, self.motion.knocks[0].frame - 1, _GROUND_FRAMES).astype(int)
        fitted = find_ground([self._cloud_m(k) for k in frames.tolist()], up=plane[:3]).plane
        return plane if fitted is None else fitted

    def _number(self, stamp_ns: int) -> int:
        """Return the number of the frame that is the latest at this time, or else of the first."""
        return max(int(np.searchsorted(self._stamps_ns, stamp_ns, side="right")) - 1, 0)

    def _cloud_m(self, frame: int) -> np.ndarray:
        try:
            return stacked_xyz(read_points(self._frames, frame))[0]
        except PolecastError:  # it is reported by whatever needs this frame itself
            return np.empty((0, 3))
