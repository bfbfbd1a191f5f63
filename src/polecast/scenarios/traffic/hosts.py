"""Chooses the host of each connected vehicle: the actor that carries its sensors."""

import math

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.actors import ActorSource
from polecast.scenarios.schema import Scenario

_ASSIGN_AT_M, _RELEASE_AT_M = 25.0, 55.0


class Hosts:
    """Assigns each connected vehicle to an approaching car, and to another when that one leaves.

    Hosts change on whole seconds and depend only on the past, so frames can be read in any order.
    """

    def __init__(
        self, scenario: Scenario, traffic: ActorSource | None, scripted_ids: list[int]
    ) -> None:
        self._traffic, self._by_second = traffic, list[dict[str, int]]()
        self._fixed = {
            v.name: scripted_ids[v.actor] for v in scenario.vehicles if v.actor is not None
        }
        self._names = [vehicle.name for vehicle in scenario.vehicles if vehicle.actor is None]
        self._middle_m = np.mean([unit.position_m for unit in scenario.units], axis=0)

    def at(self, time_s: float) -> dict[str, int]:
        """Return the id of each connected vehicle's host, by the vehicle's name."""
        while self._names and len(self._by_second) <= math.floor(time_s + 1e-6):
            self._by_second.append(self._next())
        return self._fixed | (self._by_second[math.floor(time_s + 1e-6)] if self._names else {})

    def _next(self) -> dict[str, int]:
        if self._traffic is None:
            raise PolecastError(
                "vehicles: there is no SUMO traffic to ride on. Give each an `actor`."
            )
        boxes = self._traffic.at(len(self._by_second)).boxes
        cars = boxes[boxes.class_name == "car"]
        offset_m = cars.centre_m[:, :2] - self._middle_m
        distance_m, yaw = np.linalg.norm(offset_m, axis=1), cars.rpy_rad[:, 2]
        is_leaving = offset_m[:, 0] * np.cos(yaw) + offset_m[:, 1] * np.sin(yaw) > 0
        staying = cars.id[~is_leaving | (distance_m < _RELEASE_AT_M)].tolist()
        before = self._by_second[-1] if self._by_second else {}
        hosts = {name: id for name, id in before.items() if id in staying}
        for name in (name for name in self._names if name not in hosts):
            taken = np.isin(cars.id, list(hosts.values()))
            if taken.all():
                raise PolecastError(
                    f"vehicles: there is no car for '{name}' to ride on at {len(self._by_second)} "
                    "s. Raise the traffic."
                )
            # A car on another approach adds more coverage than the next car in the same queue.
            alike = np.cos(yaw[:, None] - yaw[taken]).max(axis=1, initial=0) > 0.8
            cost = np.abs(distance_m - _ASSIGN_AT_M) + 100 * is_leaving + 20 * alike
            hosts[name] = int(cars.id[np.where(taken, np.inf, cost).argmin()])
        return hosts
