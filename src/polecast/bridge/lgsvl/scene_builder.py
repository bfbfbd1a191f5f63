"""Adds a scenario's units and actors to a running LGSVL as agents."""

import itertools
import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from polecast.bridge import unity
from polecast.bridge.lgsvl.api import TICK_S, CommandError, Simulator
from polecast.bridge.lgsvl.mounts import pose_from_api, read_mounts, shared_offset_m, with_mounts
from polecast.bridge.lgsvl.releases import Release
from polecast.bridge.lgsvl.tracks import (
    STEP_S,
    STEP_TICKS,
    Sample,
    Track,
    agent_state,
    sample_tracks,
    timed_waypoints,
    vector,
)
from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import make_pose
from polecast.core.running.address import Address
from polecast.core.running.progress import Progress
from polecast.scenarios.units import Unit
from polecast.scenarios.world import World

log = logging.getLogger(__name__)
_EGO, _NPC, _PEDESTRIAN = 1, 2, 3
_STEPS_PER_ROUTE = 50  # each route starts from the true pose, so that no delay builds up
_CRUISE_MPS = 11.0
_BRIDGE_WAIT_S = 20.0


class SceneBuilder:
    """Places and moves the agents of one scenario.

    `origin` places the scenario's origin on the map, as Unity's x, y, z and yaw. With None, it is
    at the first spawn point.
    """

    def __init__(
        self, simulator: Simulator, release: Release, origin: tuple[float, ...] | None
    ) -> None:
        self._simulator, self._release = simulator, release
        if origin is None:
            spawns = simulator.command("map/spawn/get")
            if not spawns:
                raise PolecastError("the scene has no spawn point. Give --origin X,Y,Z,YAW.")
            origin = (*(spawns[0]["position"][axis] for axis in "xyz"), spawns[0]["rotation"]["y"])
        rpy_rad = unity.rpy_from_unity_euler((0, origin[3], 0))
        self._map_from_world = make_pose(unity.position_from_unity(origin[:3]), rpy_rad)
        self._yaw_rad = rpy_rad[2]
        self._egos: dict[str, tuple[str, np.ndarray]] = {}

    def park(self, unit: Unit, vehicle: str) -> Unit:
        """Add a stationary ego vehicle that carries the unit's sensors.

        Returns:
            The unit, with each sensor where the simulator really has it.
        """
        position_m = (self._map_from_world @ (*unit.foot_m, 1))[:3]
        advice = (
            f"Store a vehicle configuration named '{vehicle}' with the JSON from --write-sensors, "
            f"or name another with --vehicle {unit.name}=NAME."
        )
        try:
            uid = self._add(vehicle, _EGO, agent_state(position_m, self._yaw_rad))
        except CommandError as error:
            raise PolecastError(f"{error}. {advice}") from None
        mounts = read_mounts(self._simulator, uid, unit, self._release)
        if missing := [sensor.name for sensor in unit.sensors if sensor.name not in mounts]:
            log.warning("'%s' has no sensor named %s. %s", vehicle, ", ".join(missing), advice)
        # The vehicle rests on its wheels, so it can make up for an offset only along the ground.
        root_m = -shared_offset_m(unit, mounts) * (1, 1, 0)
        position_m = position_m + self._map_from_world[:3, :3] @ root_m
        state = agent_state(position_m, self._yaw_rad)
        self._simulator.command("agent/state/set", uid=uid, state=state)
        self._egos[unit.name] = (uid, position_m)
        parked = with_mounts(unit, mounts, root_m)
        for asked, got in zip(unit.sensors, parked.sensors, strict=True):
            if got.height_m <= 0:
                raise PolecastError(
                    f"{unit.name}/{got.name}: '{vehicle}' carries it {-got.height_m:g} m below the "
                    "ground. Raise `y` in its transform."
                )
            if got != asked:
                log.warning(
                    "%s/%s: '%s' does not carry it as the scenario asks. The dataset has its true "
                    "pose: height_m %g, offset_m %s, roll_deg %g, pitch_deg %g and yaw_deg %g. "
                    "Store the JSON from --write-sensors again. If the height still differs, the "
                    "vehicle's BaseLink is not the stock car's: correct `y` in the transforms.",
                    unit.name, got.name, vehicle, got.height_m, list(got.offset_m),
                    got.roll_deg, got.pitch_deg, got.yaw_deg,
                )  # fmt: skip
        return parked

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
        steps = -(-ticks // STEP_TICKS)
        tracks = sample_tracks(world, self._map_from_world, steps, follow_lanes)
        routed, stepped = self._choose_motion(tracks)
        updates: dict[int, list[Track]] = defaultdict(list)
        for track in tracks:
            for step in track.steps if track in stepped else track.steps[:1]:
                updates[step].append(track)
            if not track.is_autonomous:
                updates[track.steps.stop].append(track)
        # One vehicle's waypoints can stop all the others, so all get new ones in the same pause.
        starts = {track.steps.start for track in routed}
        starts |= {*range(0, steps, _STEPS_PER_ROUTE)} if routed else set()
        route_ends = dict(itertools.pairwise(sorted({*starts, steps})))
        uids: dict[Track, str] = {}
        pauses = sorted({0, *route_ends, *(step for step in updates if step < steps)})
        for step, until in itertools.pairwise([*pauses, steps]):
            for track in updates[step]:
                self._update_agent(track, step, uids)
            for track in routed if step in route_ends else ():
                if step in track.steps:
                    self._send_route(uids[track], track.between(step, route_ends[step]))
            progress("Simulated seconds", int(step * STEP_S), int(duration_s))
            self._simulator.run(min(until * STEP_TICKS, ticks) - step * STEP_TICKS)
        self._check_egos()

    def _choose_motion(self, tracks: list[Track]) -> tuple[list[Track], set[Track]]:
        """Return the tracks that follow waypoints, and those that are moved at every step."""
        release = self._release
        # LGSVL's own drivers and walkers cannot be started again once waypoints have stopped them.
        can_route = release.has_timed_waypoints and not (
            release.waypoints_stop_others and any(track.is_autonomous for track in tracks)
        )
        moving = [track for track in tracks if not track.is_autonomous and track.moves()]
        vehicles = [track for track in moving if not track.is_pedestrian]
        if vehicles and not release.reports_manual_velocity:
            log.warning(
                "LGSVL %s sends a velocity of 0 for the vehicles that polecast moves. For true "
                "velocities in the labels, use 2020.05 or later.", release.version,
            )  # fmt: skip
        routed = vehicles if can_route else []
        return routed, set(moving) - set(routed)

    def _update_agent(self, track: Track, step: int, uids: dict[Track, str]) -> None:
        command = self._simulator.command
        if step not in track.steps:
            command("simulator/agent/remove", uid=uids.pop(track))
            return
        (sample,) = track.between(step, step)
        if track in uids:
            command("agent/state/set", uid=uids[track], state=sample.state())
            return
        kind = _PEDESTRIAN if track.is_pedestrian else _NPC
        uid = uids[track] = self._add(track.model, kind, sample.state())
        if track.is_autonomous and track.is_pedestrian:
            command("pedestrian/walk_randomly", uid=uid, enable=True)
        elif track.is_autonomous:
            command(
                "vehicle/follow_closest_lane",
                uid=uid,
                follow=True,
                max_speed=max(float(np.linalg.norm(sample.velocity_mps)), _CRUISE_MPS),
                isLaneChange=True,
            )

    def _send_route(self, uid: str, samples: list[Sample]) -> None:
        self._simulator.command("agent/state/set", uid=uid, state=samples[0].state())
        self._simulator.command(
            "vehicle/follow_waypoints",
            uid=uid,
            loop=False,
            waypoints_path_type="Linear",
            waypoints=timed_waypoints(samples, self._release),
        )

    def _add(self, name: str, kind: int, state: Mapping[str, Any]) -> str:
        return self._simulator.command(
            "simulator/add_agent", name=name, type=kind, state=state, color=vector((-1, -1, -1))
        )

    def _check_egos(self) -> None:
        for name, (uid, parked_m) in self._egos.items():
            now = self._simulator.command("agent/state/get", uid=uid)["transform"]
            moved_m = np.linalg.norm(pose_from_api(now)[:3, 3] - parked_m)
            if moved_m > 0.1:
                log.warning(
                    "the unit '%s' ended %.2f m from where it was parked. Its labels hold, but "
                    "its stored pose does not. Check the ground's height in --origin.",
                    name, moved_m,
                )  # fmt: skip
