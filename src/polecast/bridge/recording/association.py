"""Gives stable ids to boxes that are sent without any."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from polecast.bridge.messages.detections import WireBoxes

_MEMORY_S = 2.0
_GATE_M = 1.0
# The gate grows at these speeds: around a predicted position, and around a first position.
_PREDICTION_ERROR_MPS, _FASTEST_MPS = 8.0, 45.0
_SIZE_WEIGHT = 10.0  # a simulated object keeps its size, which tells neighbours apart
_NO_MATCH = 1e9


@dataclass(frozen=True, eq=False)
class _Track:
    id: int
    label: str
    stamp_ns: int
    position_m: np.ndarray
    size_m: np.ndarray
    heading: np.ndarray  # the object's x axis
    velocity_mps: np.ndarray  # as sent, until `is_measured`
    is_measured: bool


class Associator:
    """Follows the objects of one topic, by linear assignment on constant-velocity predictions."""

    def __init__(self, *, checks_yaw_rates: bool) -> None:
        self.has_assigned = False
        self._checks_yaw_rates = checks_yaw_rates
        self._tracks: dict[int, _Track] = {}
        self._epoch, self._next_id = 0, 1
        self._yaw_agreement = 0.0

    def identify(self, epoch: int, stamp_ns: int, wire: WireBoxes) -> WireBoxes:
        """Return the boxes with an id for each. Ids that were sent are kept."""
        if not len(rows := np.flatnonzero(wire.id < 0)):
            return wire
        self.has_assigned = True
        self._next_id = max(self._next_id, int(wire.id.max()) + 1)
        self._tracks = {
            id: track
            for id, track in self._tracks.items()
            if epoch == self._epoch and abs(stamp_ns - track.stamp_ns) <= _MEMORY_S * 1e9
        }
        self._epoch = epoch
        ids, matches = wire.id.copy(), self._match(stamp_ns, wire, rows)
        rotations = Rotation.from_quat(wire.quaternion).as_matrix()
        for row in rows.tolist():
            position_m, heading = wire.position[row], rotations[row, :, 0]
            velocity_mps = np.nan_to_num(rotations[row] @ wire.linear[row])
            if track := matches.get(row):
                ids[row] = track.id
                if (gap_s := (stamp_ns - track.stamp_ns) / 1e9) <= 0:
                    continue  # a late message does not move a track back
                velocity_mps = (position_m - track.position_m) / gap_s
                turned = track.heading[0] * heading[1] - track.heading[1] * heading[0]
                self._yaw_agreement += np.nan_to_num(turned * wire.angular[row, 2])
            else:
                ids[row], self._next_id = self._next_id, self._next_id + 1
            self._tracks[int(ids[row])] = _Track(
                int(ids[row]), wire.label[row], stamp_ns, position_m, wire.size[row], heading,
                velocity_mps, is_measured=track is not None,
            )  # fmt: skip
        return replace(wire, id=ids, angular=self._signed(wire.angular))

    def _match(self, stamp_ns: int, wire: WireBoxes, rows: np.ndarray) -> dict[int, _Track]:
        if not (tracks := list(self._tracks.values())):
            return {}
        gaps_s = np.array([(stamp_ns - track.stamp_ns) / 1e9 for track in tracks])
        predicted_m = [
            t.position_m + t.velocity_mps * s for t, s in zip(tracks, gaps_s, strict=True)
        ]
        speeds_mps = [_PREDICTION_ERROR_MPS if t.is_measured else _FASTEST_MPS for t in tracks]
        distance_m = np.linalg.norm(wire.position[rows, None] - predicted_m, axis=2)
        resized_m = np.abs(wire.size[rows, None] - [t.size_m for t in tracks]).sum(axis=2)
        possible = distance_m < _GATE_M + np.abs(gaps_s) * speeds_mps
        possible &= np.array(wire.label)[rows, None] == [track.label for track in tracks]
        costs = np.where(possible, distance_m**2 + _SIZE_WEIGHT * resized_m, _NO_MATCH)
        pairs = zip(*linear_sum_assignment(costs), strict=True)
        return {int(rows[k]): tracks[column] for k, column in pairs if possible[k, column]}

    def _signed(self, angular: np.ndarray) -> np.ndarray:
        """AWSIM leaves yaw rates left-handed and Autoware does not, so the headings decide."""
        if not self._checks_yaw_rates:
            return angular
        sign = np.sign(self._yaw_agreement) if abs(self._yaw_agreement) > 1e-6 else np.nan
        return np.where(angular == 0, 0, angular * (1, 1, sign))
