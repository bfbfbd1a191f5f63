"""Adds a scenario's units and actors to a running LGSVL as agents."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from polecast.bridge import unity
from polecast.bridge.lgsvl.api import TICK_S, CommandError, Simulator
from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import make_pose
from polecast.core.running.address import Address
from polecast.core.running.progress import Progress
from polecast.scenarios.actors import Actors
from polecast.scenarios.shapes.variants import shape_name
from polecast.scenarios.units import Unit
from polecast.scenarios.world import World

log = logging.getLogger(__name__)
_EGO, _NPC, _PEDESTRIAN = 1, 2, 3
_MODEL_FOR_SHAPE = {"hatchback": "Hatchback", "suv": "SUV", "jeep": "Jeep"}
_MODEL_FOR_CLASS = {"car": "Sedan", "van": "SUV", "truck": "BoxTruck", "bus": "SchoolBus"}
_PEDESTRIAN_MODELS = (
    "Bob",
    "EntrepreneurFemale",
    "Howard",
    "Johny",
    "Pamela",
    "Presley",
    "Robin",
    "Stephen",
    "Zoe",
)
_STEP_TICKS = 10
_STEP_S = _STEP_TICKS * TICK_S
_STEPS_PER_WAYPOINT = 5
_CRUISE_MPS = 11.0
_BRIDGE_WAIT_S = 20.0


class _Sample(NamedTuple):
    """An actor's state at one step, in the map's frame."""

    step: int
    position_m: np.ndarray  # the centre of the bottom of its box
    yaw_rad: float
    velocity_mps: np.ndarray


def _vector(values: Any) -> dict[str, float]:
    return dict(zip("xyz", (np.round(values, 6) + 0.0).tolist(), strict=True))


def _rotation(yaw_rad: float) -> dict[str, float]:
    return _vector(unity.rpy_to_unity_euler((0, 0, yaw_rad)))


def _state(position_m: Any, yaw_rad: float, velocity_mps: Any = (0, 0, 0)) -> dict[str, Any]:
    return {
        "transform": {
            "position": _vector(unity.position_to_unity(position_m)),
            "rotation": _rotation(yaw_rad),
        },
        "velocity": _vector(unity.position_to_unity(velocity_mps)),
        "angular_velocity": _vector((0, 0, 0)),
    }


class SceneBuilder:
    """Places and moves the agents of one scenario.

    `origin` places the scenario's origin on the map, as Unity's x, y, z and yaw. With None, it is
    at the first spawn point.
    """

    def __init__(self, simulator: Simulator, origin: tuple[float, ...] | None) -> None:
        self._simulator = simulator
        if origin is None:
            spawns = simulator.command("map/spawn/get")
            if not spawns:
                raise PolecastError("the scene has no spawn point. Give --origin X,Y,Z,YAW.")
            origin = (*(spawns[0]["position"][axis] for axis in "xyz"), spawns[0]["rotation"]["y"])
        rpy_rad = unity.rpy_from_unity_euler((0, origin[3], 0))
        self._map_from_world = make_pose(unity.position_from_unity(origin[:3]), rpy_rad)
        self._yaw_rad = rpy_rad[2]
        self._egos: dict[str, tuple[str, np.ndarray]] = {}

    def park(self, unit: Unit, vehicle: str) -> None:
        """Add a stationary ego vehicle that carries the unit's sensors."""
        position_m = (self._map_from_world @ (*unit.foot_m, 1))[:3]
        advice = (
            f"Store a vehicle configuration named '{vehicle}' with the JSON from --write-sensors, "
            f"or name another with --vehicle {unit.name}=NAME."
        )
        try:
            uid = self._add(vehicle, _EGO, _state(position_m, self._yaw_rad))
        except CommandError as error:
            raise PolecastError(f"{error}. {advice}") from None
        self._egos[unit.name] = (uid, position_m)
        names = {
            sensor.get("name") for sensor in self._simulator.command("vehicle/sensors/get", uid=uid)
        }
        if missing := [sensor.name for sensor in unit.lidars if sensor.name not in names]:
            log.warning("'%s' has no sensor named %s. %s", vehicle, ", ".join(missing), advice)

    def connect(self, bridge: Address) -> None:
        """Connect every ego vehicle to the rosbridge server, and wait until all are connected."""
        for uid, _ in self._egos.values():
            self._simulator.command(
                "vehicle/bridge/connect", uid=uid, address=bridge.host, port=bridge.port
            )
        deadline_s = time.monotonic() + _BRIDGE_WAIT_S
        for name, (uid, _) in self._egos.items():
            while not self._simulator.command("vehicle/bridge/connected", uid=uid):
                if time.monotonic() > deadline_s:
                    raise PolecastError(
                        f"the unit '{name}' did not reach {bridge.url}. Its vehicle needs the ROS "
                        "bridge type, and from another machine, --listen needs an address that "
                        "it can reach."
                    )
                time.sleep(0.05)

    def play(self, world: World, duration_s: float, follow_lanes: bool, progress: Progress) -> None:
        """Run, pausing only to add, move or remove agents.

        With `follow_lanes`, SUMO's road users start where SUMO has them, and LGSVL drives them.
        """
        ticks = max(round(duration_s / TICK_S), 1)
        steps = -(-ticks // _STEP_TICKS)
        models, tracks, autonomous_ids = self._sample(world, steps, follow_lanes)
        ids_by_step: dict[int, list[int]] = defaultdict(list)
        for id, track in tracks.items():
            walks = models[id] in _PEDESTRIAN_MODELS and _moves(track)
            for step in [s.step for s in track] if walks else [track[0].step]:
                ids_by_step[step].append(id)
            if id not in autonomous_ids:
                ids_by_step[track[-1].step + 1].append(id)
        uids: dict[int, str] = {}
        pauses = sorted({0, *(step for step in ids_by_step if step < steps)})
        for step, until in zip(pauses, [*pauses[1:], steps], strict=True):
            for id in ids_by_step[step]:
                self._update_agent(id, step, models[id], tracks[id], id in autonomous_ids, uids)
            progress("Simulated seconds", int(step * _STEP_S), int(duration_s))
            self._simulator.run(min(until * _STEP_TICKS, ticks) - step * _STEP_TICKS)
        self._check_egos()

    def _sample(
        self, world: World, steps: int, follow_lanes: bool
    ) -> tuple[dict[int, str], dict[int, list[_Sample]], set[int]]:
        models: dict[int, str] = {}
        tracks: dict[int, list[_Sample]] = defaultdict(list)
        autonomous_ids: set[int] = set()
        left_out: dict[int, str] = {}
        scripted, *simulated = world.sources
        for step in range(steps + 1):
            parts = [scripted.at(step * _STEP_S)]
            if step == 0 or not follow_lanes:
                parts += [source.at(step * _STEP_S) for source in simulated]
                autonomous_ids |= {
                    id for part in parts[1:] for id in part.boxes.id.tolist() if follow_lanes
                }
            actors = Actors.concatenate(parts)
            boxes = actors.boxes.transformed(self._map_from_world)
            feet_m = boxes.centre_m - boxes.size_m * (0, 0, 0.5)
            for k, (id, name) in enumerate(
                zip(boxes.id.tolist(), boxes.class_name.tolist(), strict=True)
            ):
                shape = shape_name(actors.shape[k])
                model = _MODEL_FOR_SHAPE.get(shape) or _MODEL_FOR_CLASS.get(name)
                if (
                    model := _PEDESTRIAN_MODELS[id % len(_PEDESTRIAN_MODELS)]
                    if name == "pedestrian"
                    else model
                ):
                    models[id] = model
                    tracks[id].append(
                        _Sample(step, feet_m[k], boxes.rpy_rad[k, 2], boxes.velocity_mps[k])
                    )
                else:
                    left_out[id] = name
        if left_out:
            counts = ", ".join(
                f"{count} {name}" for name, count in Counter(left_out.values()).items()
            )
            log.warning("LGSVL has no model for these, so they are left out: %s.", counts)
        return models, tracks, autonomous_ids

    def _update_agent(
        self,
        id: int,
        step: int,
        model: str,
        track: list[_Sample],
        is_autonomous: bool,
        uids: dict[int, str],
    ) -> None:
        command = self._simulator.command
        if step > track[-1].step:
            command("simulator/agent/remove", uid=uids[id])
            return
        sample = track[step - track[0].step]
        state = _state(sample.position_m, sample.yaw_rad, sample.velocity_mps)
        if id in uids:
            command("agent/state/set", uid=uids[id], state=state)
            return
        uid = uids[id] = self._add(
            model, _PEDESTRIAN if model in _PEDESTRIAN_MODELS else _NPC, state
        )
        if model in _PEDESTRIAN_MODELS:
            if is_autonomous:
                command("pedestrian/walk_randomly", uid=uid, enable=True)
        elif is_autonomous:
            speed_mps = max(float(np.linalg.norm(track[0].velocity_mps)), _CRUISE_MPS)
            command(
                "vehicle/follow_closest_lane",
                uid=uid,
                follow=True,
                max_speed=speed_mps,
                isLaneChange=True,
            )
        elif _moves(track):
            command(
                "vehicle/follow_waypoints",
                uid=uid,
                loop=False,
                waypoints_path_type="Linear",
                waypoints=_waypoints(track),
            )

    def _add(self, name: str, kind: int, state: Mapping[str, Any]) -> str:
        return self._simulator.command(
            "simulator/add_agent", name=name, type=kind, state=state, color=_vector((-1, -1, -1))
        )

    def _check_egos(self) -> None:
        for name, (uid, parked_m) in self._egos.items():
            now = self._simulator.command("agent/state/get", uid=uid)["transform"]["position"]
            moved_m = np.linalg.norm(
                unity.position_from_unity([now[axis] for axis in "xyz"]) - parked_m
            )
            if moved_m > 0.1:
                log.warning(
                    "the unit '%s' ended %.2f m from where it was parked. Its labels hold, but "
                    "its stored "
                    "pose does not. Check the ground's height in --origin.", name, moved_m,
                )  # fmt: skip


def _moves(track: list[_Sample]) -> bool:
    return any(np.linalg.norm(s.position_m - track[0].position_m) > 0.01 for s in track)


def _waypoints(track: list[_Sample]) -> list[dict[str, Any]]:
    """Convert a track to waypoints. An NPC stands still by idling at a waypoint."""
    waypoints: list[dict[str, Any]] = []
    keys = [*track[:-1:_STEPS_PER_WAYPOINT], track[-1]]
    for (start, from_m, _, _), (end, to_m, yaw_rad, _) in zip(keys, keys[1:], strict=False):  # noqa: RUF007
        seconds, distance_m = (end - start) * _STEP_S, float(np.linalg.norm(to_m - from_m))
        stands = distance_m < 0.01
        if not (stands and waypoints):
            waypoints.append(
                {
                    "position": _vector(unity.position_to_unity(to_m)),
                    "speed": 1.0 if stands else distance_m / seconds,
                    "acceleration": 0,
                    "angle": _rotation(yaw_rad),
                    "idle": 0,
                    "deactivate": False,
                    "trigger_distance": 0,
                    "timestamp": -1,
                    "trigger": None,
                }
            )
        waypoints[-1]["idle"] += seconds * stands
    return waypoints
