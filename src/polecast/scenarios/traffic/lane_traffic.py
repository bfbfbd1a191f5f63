"""Arranges vehicles and riders along lanes for one instant: queues, flows and turns."""

import math
from typing import NamedTuple

import numpy as np

from polecast.scenarios.actors import Body
from polecast.scenarios.traffic.lane_paths import LanePath, LanePaths
from polecast.scenarios.traffic.placement import Mix, Placed

QUEUE_GAP_M = (0.7, 3.0)
_GREEN_WITHIN_RAD = math.radians(35)
_AXLES = np.array([[0.1], [0.9]])  # in shares of the length, from the front
_STEP_M = 0.5


class _Row(NamedTuple):
    front_m: float  # a station
    left_m: float  # of the lane's centre
    speed_mps: float
    is_towed: bool


class LaneTraffic:
    """One frame's vehicles and riders. A density of 1 is a busy junction."""

    def __init__(self, paths: LanePaths, rng: np.random.Generator) -> None:
        self._paths, self._rng = paths, rng
        self._bodies: list[Body] = []
        self._rows: list[_Row] = []
        approaches = [path.signal_yaw_rad for path in paths.paths if path.has_stop_line]
        self._green_yaw_rad = approaches[rng.integers(len(approaches))] if approaches else 0.0
        self._all_red = rng.random() < 0.12
        self._speed_mps = rng.uniform(5, 15)

    def is_green(self, yaw_rad: float) -> bool:
        """Return whether traffic with this heading, or the opposite one, may go."""
        across = abs(math.sin(yaw_rad - self._green_yaw_rad))
        return not self._all_red and across < math.sin(_GREEN_WITHIN_RAD)

    def add_vehicles(self, mix: Mix, density: float) -> None:
        """Fill the traffic lanes. Vehicles in junctions come first, so that others yield."""
        rng = self._rng
        for path in sorted(self._paths.paths, key=lambda path: rng.random() - path.in_junction):
            if path.is_cycle_lane:
                continue
            is_green = self.is_green(path.signal_yaw_rad)
            if path.in_junction:
                if rng.random() < min(1.6 * density, 1) * (0.8 if is_green else 0.05):
                    speed_mps = rng.uniform(2, 9) * (rng.random() > 0.15)
                    self._add(mix, path, rng.uniform(path.start_m, path.end_m), speed_mps)
                continue
            front_m, lane_density = path.end_m, density * rng.uniform(0.4, 1.6)
            if path.has_stop_line and (not is_green or rng.random() < 0.3 * density):
                front_m -= rng.uniform(0.3, 2.5)
                # On green the queue moves off, and those at its head are fastest.
                speed_mps = rng.uniform(1, 5) * is_green
                for _ in range(rng.poisson(9 * lane_density)):
                    if front_m < path.start_m:
                        break
                    front_m = self._add(mix, path, front_m, speed_mps)
                    front_m -= rng.uniform(*QUEUE_GAP_M) + 0.8 * speed_mps
                    speed_mps = max(speed_mps - 0.8, 0)
                front_m -= 5
            speed_mps = self._speed_mps * rng.uniform(0.8, 1.2) * (1 if path.is_urban else 2)
            free_m = 28 / lane_density
            front_m -= rng.exponential(free_m)
            while front_m > path.start_m:
                front_m = self._add(mix, path, front_m, speed_mps * rng.uniform(0.92, 1.08))
                front_m -= 2 + 0.6 * speed_mps + rng.exponential(free_m)

    def add_riders(self, mix: Mix, density: float) -> None:
        """Add riders, singly and in packs, in cycle lanes and between the other traffic."""
        rng = self._rng
        for path in self._paths.paths:
            is_red = not self.is_green(path.signal_yaw_rad)
            share = density * (1 if path.is_cycle_lane else 0.15 * path.is_urban)
            if is_red and path.has_stop_line and rng.random() < share:
                self._add_pack(mix, path, path.end_m - rng.uniform(0, 1), 0.0)
            if not (is_red and path.in_junction):
                for _ in range(rng.poisson(share * (path.end_m - path.start_m) / 90)):
                    front_m = rng.uniform(path.start_m, path.end_m)
                    self._add_pack(mix, path, front_m, rng.uniform(2.5, 7))

    def placed(self) -> Placed:
        """Return everyone who was added, with both axles on the lane's curve."""
        front_m, left_m, speed_mps, is_towed = np.reshape(self._rows, (-1, 4)).T
        length_m = np.array([body.size_m[0] for body in self._bodies])
        if not self._bodies:
            none = np.empty(0)
            return Placed([], none, none, none, none, none, is_towed > 0)

        def pose(station_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            front, rear = self._paths.xy(station_m - _AXLES * length_m)
            heading = np.exp(1j * np.angle(front - rear))
            return (front + rear) / 2 + 1j * heading * left_m, heading

        (xy_m, heading), (last_xy_m, last_heading) = pose(front_m), pose(front_m - _STEP_M)
        askew_rad = self._rng.normal(0, 0.06, len(xy_m)) / length_m.clip(1)
        return Placed(
            self._bodies,
            xy_m,
            self._paths.z_m(front_m - length_m / 2),
            np.angle(heading * np.exp(1j * askew_rad)),
            (xy_m - last_xy_m) * speed_mps / _STEP_M,
            np.angle(heading / last_heading) * speed_mps / _STEP_M,
            is_towed > 0,
        )

    def _add(
        self,
        mix: Mix,
        path: LanePath,
        front_m: float,
        speed_mps: float,
        left_m: float | None = None,
    ) -> float:
        """Add one road user, and return the station of its rear."""
        drawn = mix.draw(self._rng)
        if left_m is None:
            room_m = max(path.width_m - float(drawn[0][0].size_m[1]), 0) / 2
            left_m = room_m * (self._rng.random() - self._rng.random())
        for body, behind_m in drawn:
            self._bodies.append(body)
            self._rows.append(_Row(front_m - behind_m, left_m, speed_mps, behind_m > 0))
        return front_m - behind_m - float(body.size_m[0])

    def _add_pack(self, mix: Mix, path: LanePath, front_m: float, speed_mps: float) -> None:
        rng = self._rng
        count = 1 if rng.random() < 0.55 else int(rng.integers(2, 8))
        abreast = max(int(path.width_m / 0.8), 1) if path.is_cycle_lane else 1
        edge_m = (path.width_m / 2 - 0.1) * (1 if rng.random() < 0.5 else -1)
        for k in range(count):
            row, column = divmod(k, abreast)
            station_m = front_m - row * (2.7 + 0.3 * speed_mps) - rng.uniform(0, 0.6)
            left_m = (column - (abreast - 1) / 2) * 0.9 if path.is_cycle_lane else edge_m
            if station_m > path.start_m:
                self._add(mix, path, station_m, speed_mps, left_m + rng.normal(0, 0.08))
