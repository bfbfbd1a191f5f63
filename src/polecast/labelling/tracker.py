"""Linking detections from frame to frame.

Each track has a constant-velocity Kalman filter, as in AB3DMOT (Weng et al., 2020). Confident
detections are matched first and weak ones after them, as in ByteTrack (Zhang et al., 2022).
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from polecast.perception.columns import LENGTH, WIDTH, YAW
from polecast.perception.groups import is_vehicle_group

# With frames further apart than this, only what stands still can be recognised again.
LONGEST_STEP_S = 0.75
_STRONG_SCORE = 0.3
_GATE = 12.0  # of the squared Mahalanobis distance
_ACCELERATION_MPS2 = 3.0
_STANDING_MPS = 0.5
_COAST_S, _WAIT_S = 2.0, 15.0  # how long a moving or a standing track may go unseen
_FAR = 1e6
_VEHICLE_MPS, _PEDESTRIAN_MPS, _OTHER_MPS = 11.0, 1.3, 5.0
_TRACK = np.dtype(
    [
        ("state", "f8", 4),  # x, y and their rates
        ("covariance", "f8", (4, 4)),
        ("box", "f8", 7),
        ("is_vehicle", "?"),
        ("last_id", "i8"),
        ("last_s", "f8"),
        ("hits", "i8"),
        ("score", "f8"),
    ]
)


class Tracker:
    """Give it frames in order. With the times negated, it tracks backward."""

    def __init__(self, is_vehicle: np.ndarray, speeds_mps: np.ndarray) -> None:
        """Both arrays are by group. A new track's speed has this standard deviation."""
        self._is_vehicle, self._speeds_mps = is_vehicle, speeds_mps
        self._tracks, self._time_s = np.zeros(0, _TRACK), -np.inf
        self._step_s = np.inf  # from the frame before the last one

    @classmethod
    def for_groups(cls, groups: Sequence[list[str]]) -> Self:
        """A tracker for a model whose groups have these classes."""
        is_vehicle = np.array([is_vehicle_group(members) for members in groups])
        is_pedestrian = [members == ["pedestrian"] for members in groups]
        return cls(
            is_vehicle,
            np.select([is_vehicle, is_pedestrian], [_VEHICLE_MPS, _PEDESTRIAN_MPS], _OTHER_MPS),
        )

    def velocities_mps(self) -> dict[int, np.ndarray]:
        """Each living track's velocity in x and y, by the id of its last detection."""
        ids, velocities_mps = self._tracks["last_id"].tolist(), self._tracks["state"][:, 2:].copy()
        return dict(zip(ids, velocities_mps, strict=True))

    def step(self, detections: np.ndarray, time_s: float) -> list[tuple[int, int]]:
        """Return pairs of ids: a track's last detection, and the one that continues it."""
        self._predict(time_s)
        tracks, noise = self._tracks, _measurement_noise(detections)
        costs = self._costs(detections, noise)
        pairs = np.empty((0, 2), int)
        for is_wanted in (
            detections["score"] >= _STRONG_SCORE,
            detections["score"] < _STRONG_SCORE,
        ):
            open_costs = np.where(is_wanted, costs, _FAR)
            open_costs[pairs[:, 0]] = _FAR
            rows, columns = (np.flatnonzero((open_costs < _FAR).any(axis=k)) for k in (1, 0))
            # Leaving a pair unmatched costs a little more than the worst allowed match.
            i, j = linear_sum_assignment(open_costs[np.ix_(rows, columns)].clip(None, 2 * _GATE))
            found = np.column_stack([rows[i], columns[j]])
            pairs = np.vstack([pairs, found[open_costs[rows[i], columns[j]] < 2 * _GATE]])
        matched, used = pairs.T
        links = list(
            zip(tracks["last_id"][matched].tolist(), detections["id"][used].tolist(), strict=True)
        )
        tracks[matched] = _updated(tracks[matched], detections[used], noise[used], time_s)
        is_new = ~np.isin(np.arange(len(detections)), used)
        self._tracks = np.concatenate(
            [tracks, self._started(detections[is_new], noise[is_new], time_s)]
        )
        return links

    def _predict(self, time_s: float) -> None:
        tracks = self._tracks
        step_s = time_s - self._time_s
        # A few lost frames among close ones are only a gap, through which tracks coast.
        is_gap = step_s <= _COAST_S and self._step_s <= LONGEST_STEP_S
        self._time_s = time_s
        self._step_s = step_s
        unseen_s = time_s - tracks["last_s"]
        is_slow = np.hypot(*tracks["state"][:, 2:].T) < _STANDING_MPS
        if step_s > LONGEST_STEP_S and not is_gap:
            # What was seen once may have been passing, and the next to pass is another.
            patience_s = np.where(tracks["hits"] > 1, max(_WAIT_S, 2.5 * step_s), 1.01 * step_s)
            is_held, kept = np.ones(len(tracks), bool), is_slow & (unseen_s <= patience_s)
        else:
            is_standing = is_slow & (tracks["hits"] >= 5)
            patience_s = np.where(is_standing, _WAIT_S, np.minimum(0.25 * tracks["hits"], _COAST_S))
            is_held, kept = (
                is_standing & (unseen_s > 0.5),
                unseen_s <= np.maximum(patience_s, 1.5 * step_s),
            )
        tracks["state"][is_held, 2:] = 0
        tracks["covariance"][is_held] = np.diag([0.02, 0.02, 0.25, 0.25])
        if not is_held.all():
            motion = np.eye(4) + step_s * np.eye(4, k=2)
            push = _ACCELERATION_MPS2 * np.kron([[step_s**2 / 2], [step_s]], np.eye(2))
            tracks["state"][~is_held] = tracks["state"][~is_held] @ motion.T
            moving = motion @ tracks["covariance"][~is_held] @ motion.T
            tracks["covariance"][~is_held] = moving + push @ push.T
        self._tracks = tracks[kept]

    def _costs(self, detections: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(tracks, detections): how unlikely each pair is."""
        tracks = self._tracks
        offsets_m = detections["box"][:, :2] - tracks["state"][:, None, :2]
        is_alike = tracks["is_vehicle"][:, None] == self._is_vehicle[detections["group"]]
        i, j = np.nonzero(is_alike & (np.abs(offsets_m).max(axis=2, initial=0) < 30))
        (xx, xy), (_, yy) = (tracks["covariance"][i, :2, :2] + noise[j]).transpose(1, 2, 0)
        (dx, dy), determinant = offsets_m[i, j].T, xx * yy - xy**2
        distance = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / determinant
        before, now = tracks["box"][i], detections["box"][j]
        resized = np.abs(np.log(now[:, [LENGTH, WIDTH]] / before[:, [LENGTH, WIDTH]])).sum(axis=1)
        turned = np.sin(now[:, YAW] - before[:, YAW]) ** 2 * tracks["is_vehicle"][i]
        # An old and confident track has the first claim, and a track that only flickers the last.
        doubt = 3 * (1 - tracks["score"][i]) + 2 / tracks["hits"][i]
        cost = distance + np.log(determinant).clip(-4, 4) + 3 * resized + 6 * turned + doubt
        costs = np.full(is_alike.shape, _FAR)
        costs[i, j] = np.where(distance < _GATE, cost, _FAR)
        return costs

    def _started(self, detections: np.ndarray, noise: np.ndarray, time_s: float) -> np.ndarray:
        tracks, boxes = np.zeros(len(detections), _TRACK), detections["box"]
        tracks["is_vehicle"] = self._is_vehicle[detections["group"]]
        along_mps = self._speeds_mps[detections["group"]]
        tracks["state"][:, :2], tracks["covariance"][:, :2, :2] = boxes[:, :2], noise
        tracks["covariance"][:, 2:, 2:] = _ellipses(boxes[:, YAW], along_mps, 1.2 + 0.1 * along_mps)
        tracks["box"], tracks["last_id"], tracks["last_s"] = boxes, detections["id"], time_s
        tracks["hits"], tracks["score"] = 1, detections["score"]
        return tracks


def _ellipses(yaw_rad: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """(N, 2, 2) covariances with these standard deviations along a heading and across it."""
    c, s = np.cos(yaw_rad), np.sin(yaw_rad)
    axes = np.stack(
        [np.stack([c * along, -s * across], -1), np.stack([s * along, c * across], -1)], 1
    )
    return axes @ axes.transpose(0, 2, 1)


def _measurement_noise(detections: np.ndarray) -> np.ndarray:
    """The far end of a long vehicle is often unseen, so its centre is less sure along it."""
    boxes, doubt = detections["box"], 1.5 - 0.7 * detections["score"]
    along_m, across_m = 0.1 + 0.07 * boxes[:, LENGTH], 0.1 + 0.06 * boxes[:, WIDTH]
    return _ellipses(boxes[:, YAW], along_m * doubt, across_m * doubt)


def _updated(
    tracks: np.ndarray, detections: np.ndarray, noise: np.ndarray, time_s: float
) -> np.ndarray:
    covariance = tracks["covariance"]
    gain = covariance[:, :, :2] @ np.linalg.inv(covariance[:, :2, :2] + noise)
    surprise_m = detections["box"][:, :2] - tracks["state"][:, :2]
    tracks["state"] += (gain @ surprise_m[..., None])[..., 0]
    tracks["covariance"] = covariance - gain @ covariance[:, :2]
    tracks["box"], tracks["last_id"], tracks["last_s"] = detections["box"], detections["id"], time_s
    tracks["hits"] += 1
    tracks["score"] += (detections["score"] - tracks["score"]) / np.minimum(tracks["hits"], 5)
    return tracks
