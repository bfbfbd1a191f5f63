"""Decides from a sensor's clouds whether it stands still, and finds when its pole was knocked.

1. A few frames, spread over the recording, are matched to one reference frame. If they show other
   places, the sensor moves.
2. Where two neighbours among them differ by more than the pole's sway, bisection finds the frame.
3. That step is a knock if the sensor was steady before it, and is steady in a new pose after it.

So the number of clouds that are read grows with the knocks, and hardly with the recording's length.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polecast.core.geometry.pose import invert
from polecast.datasets.ground_search import find_ground
from polecast.datasets.scan_matching import (
    Match,
    ReferenceScan,
    pose_from_vector,
    thinned_m,
    vector_from_pose,
)

_PROBES = (12, 200)  # the least and the most frames of stage 1
_FRAMES_PER_PROBE = 50
_AWAY_SHARE = 0.05  # of those frames, which must show another place
_MOST_SHIFT_M = 0.6  # a bracket may slip so far, beyond what the pole's leaning explains
_MOST_LEAN_RAD = np.radians(15)
_MOST_SWAY_RAD = np.radians(1.5)
# A step is measured by how far it moves a point at this range. The least one is 0.25 degrees.
_LEVER_M = 40.0
_LEAST_STEP_M = _LEVER_M * np.radians(0.25)
_OVER_USUAL_CHANGE = 2.0  # a step is so many times the usual change between two frames of stage 1
_OVER_SWAY = 4.0  # a knock is so many times the usual distance from the steady pose
# The frames to either side of a step that must be steady. At 10 Hz they span a slow sway.
_WINDOW = (0, 1, 2, 4, 7, 11, 16, 22, 30)
_LEAST_STEADY_FRAMES = 3


@dataclass(frozen=True, eq=False)
class Knock:
    frame: int  # the first in the new pose, counted among the sensor's frames from 0
    turn_deg: float  # from the pose just before
    shift_m: float
    first_from_sensor: np.ndarray  # (4, 4), into the sensor's frame before any knock


@dataclass(frozen=True, eq=False)
class Motion:
    is_fixed: bool
    knocks: Sequence[Knock] = ()


def find_motion(read_cloud_m: Callable[[int], np.ndarray], count: int, plane: np.ndarray) -> Motion:
    """Find how a sensor moves.

    Args:
        read_cloud_m: Gives the (P, 3) cloud of a frame, by its number in the order of time.
        count: The number of frames.
        plane: The ground in the sensor's frame, which need only be about right.
    """
    if count < 2:
        return Motion(is_fixed=True)
    probe_count = min(count, int(np.clip(count // _FRAMES_PER_PROBE, *_PROBES)))
    probes = np.linspace(0, count - 1, probe_count).round().astype(int).tolist()
    poses = _Poses(read_cloud_m, probes, plane)
    if _moves(poses, probes, plane[3]):
        return Motion(is_fixed=False)
    probes = poses.known(probes)
    knocks = _knocks(poses, probes, count)
    if _swings(poses, probes, knocks):
        return Motion(is_fixed=False)
    return Motion(is_fixed=True, knocks=knocks)


class _Poses:
    """The frames' poses in the reference frame. Each is measured when it is first asked for."""

    def __init__(
        self, read_cloud_m: Callable[[int], np.ndarray], probes: list[int], plane: np.ndarray
    ) -> None:
        self._read_cloud_m = read_cloud_m
        # The reference is the frame that shows most, so it is not one with a truck in front.
        choices = {k: thinned_m(read_cloud_m(k)) for k in probes[:: len(probes) // 4 + 1]}
        best = max(choices, key=lambda k: len(choices[k]))
        own_plane = find_ground([choices[best]], up=plane[:3]).plane
        self._reference = ReferenceScan(choices[best], plane if own_plane is None else own_plane)
        self._matches = {best: Match(np.eye(4))}

    def match(self, frame: int) -> Match:
        if frame not in self._matches:
            self._matches[frame] = self._reference.match(thinned_m(self._read_cloud_m(frame)))
        return self._matches[frame]

    def known(self, frames: Iterable[int]) -> list[int]:
        return [k for k in frames if self.match(k).reference_from_sensor is not None]

    def measured(self, start: int, stop: int) -> list[int]:
        """Return the frames of a stretch whose poses have been measured so far."""
        return self.known(k for k in sorted(self._matches) if start <= k < stop)

    def __getitem__(self, frame: int) -> np.ndarray:
        pose = self.match(frame).reference_from_sensor
        assert pose is not None
        return pose

    def median(self, frames: Sequence[int]) -> np.ndarray:
        base = self[frames[0]]
        vectors = [vector_from_pose(invert(base) @ self[k]) for k in frames]
        return base @ pose_from_vector(np.median(vectors, axis=0))


def _turn_and_shift(pose: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """Return the angle in radians and the distance in metres between two poses."""
    vector = vector_from_pose(invert(pose) @ other)
    return float(np.linalg.norm(vector[:3])), float(np.linalg.norm(vector[3:]))


def _step_m(pose: np.ndarray, other: np.ndarray) -> float:
    turn_rad, shift_m = _turn_and_shift(pose, other)
    return float(np.hypot(_LEVER_M * turn_rad, shift_m))


def _moves(poses: _Poses, probes: list[int], height_m: float) -> bool:
    away = 0
    for frame in probes:
        match = poses.match(frame)
        if match.reference_from_sensor is None:
            away += match.is_elsewhere
        else:
            turn_rad, shift_m = _turn_and_shift(np.eye(4), match.reference_from_sensor)
            away += shift_m > _MOST_SHIFT_M + abs(height_m) * min(turn_rad, _MOST_LEAN_RAD)
        if away >= _enough(probes):
            return True
    return False


def _swings(poses: _Poses, probes: list[int], knocks: list[Knock]) -> bool:
    """Whether the sensor turns on the spot by more than a pole sways, as on a boat or in a hand."""
    knock_frames = [knock.frame for knock in knocks]
    turned = 0
    for _, group in itertools.groupby(probes, lambda frame: bisect.bisect(knock_frames, frame)):
        stretch = list(group)
        usual = poses.median(stretch)
        turned += sum(_turn_and_shift(usual, poses[k])[0] > _MOST_SWAY_RAD for k in stretch)
    return turned >= _enough(probes)


def _enough(probes: list[int]) -> float:
    """One odd frame does not make a sensor a moving one, unless there are hardly any others."""
    return 1 if len(probes) <= 3 else max(2, _AWAY_SHARE * len(probes))


def _knocks(poses: _Poses, probes: list[int], count: int) -> list[Knock]:
    if count < 2 * _LEAST_STEADY_FRAMES or len(probes) < 2:
        return []
    changes_m = [_step_m(poses[a], poses[b]) for a, b in itertools.pairwise(probes)]
    least_m = max(_LEAST_STEP_M, _OVER_USUAL_CHANGE * float(np.percentile(changes_m, 40)))
    steps: list[tuple[float, int]] = []
    for k, change_m in enumerate(changes_m):
        if change_m > least_m:
            steps += _bisected(poses, probes[k], probes[k + 1], least_m)

    # The largest steps go first, so that the ringing after a knock is not taken for the knock.
    bounds = [0, count]
    for _, frame in sorted(steps, reverse=True):
        position = bisect.bisect(bounds, frame)
        if _lasts(poses, bounds[position - 1], frame, bounds[position]):
            bounds.insert(position, frame)

    steady = [poses.median(poses.measured(*stretch)) for stretch in itertools.pairwise(bounds)]
    knocks = []
    for frame, (before, after) in zip(bounds[1:-1], itertools.pairwise(steady), strict=True):
        turn_rad, shift_m = _turn_and_shift(before, after)
        knocks.append(Knock(frame, float(np.degrees(turn_rad)), shift_m, invert(steady[0]) @ after))
    return knocks


def _bisected(poses: _Poses, first: int, last: int, least_m: float) -> Iterator[tuple[float, int]]:
    """Yield the size and the frame of each step between two frames whose poses differ."""
    middle = (first + last) // 2
    tries = [k for k in (middle, (first + middle) // 2, (middle + last) // 2) if first < k < last]
    between = next((k for k in tries if poses.known([k])), None)
    if between is None:
        yield _step_m(poses[first], poses[last]), last
        return
    halves = [(first, between), (between, last)]
    sizes_m = [_step_m(poses[a], poses[b]) for a, b in halves]
    for half, size_m in zip(halves, sizes_m, strict=True):
        # The larger half is followed in any case, since a pole may take some frames to give way.
        if size_m > least_m or size_m == max(sizes_m):
            yield from _bisected(poses, *half, least_m)


def _lasts(poses: _Poses, start: int, frame: int, stop: int) -> bool:
    """Whether the sensor is steady before a frame, and steady in another pose from it on."""
    before = poses.known(frame - 1 - k for k in _WINDOW if frame - 1 - k >= start)
    after = poses.known(frame + k for k in _WINDOW if frame + k < stop)
    if min(len(before), len(after)) < _LEAST_STEADY_FRAMES:
        return False
    old = poses.median(before)
    new = poses.median(after)
    sway_m = max(
        np.median([_step_m(old, poses[k]) for k in before]),
        np.median([_step_m(new, poses[k]) for k in after]),
    )
    return _step_m(old, new) > max(_LEAST_STEP_M, _OVER_SWAY * float(sway_m))
