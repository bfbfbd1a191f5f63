"""`drive`: a scenario run on a real LGSVL, and recorded."""

import contextlib
import json
import logging
import math
import os
import re
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from polecast.bridge.lgsvl.api import Simulator, StoppedError
from polecast.bridge.lgsvl.rig import sensor_json
from polecast.bridge.lgsvl.scene_builder import SceneBuilder
from polecast.bridge.profiles import DEFAULT_PROFILE, PROFILES, find_profile
from polecast.core.errors import PolecastError
from polecast.core.names import match_name
from polecast.core.running.address import parse_address
from polecast.core.running.progress import Progress, silent
from polecast.core.running.stopping import stop_on_signal
from polecast.datasets import writer
from polecast.live.record import Recording, record
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.world import build_world

log = logging.getLogger(__name__)
_API_PORT = 8181
_STRAGGLERS_S = 1.0  # clouds are sent from other threads, some time after their tick


def write_lgsvl_sensors(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    *,
    profile: str = DEFAULT_PROFILE,
    overwrite: bool = False,
) -> list[Path]:
    """Write `<unit>.json` for each unit, to store in LGSVL as a vehicle's sensors."""
    scenario, release = load_scenario(scenario), find_profile(profile)
    texts = {
        Path(out, f"{unit.name}.json"): json.dumps(
            sensor_json(unit, scenario.rate_hz, release), indent=2
        )
        + "\n"
        for unit in scenario.units
    }
    for path, text in texts.items():
        if path.exists() and not overwrite and path.read_bytes() != text.encode():
            raise PolecastError(
                f"{path} exists already. Choose another folder, or give --overwrite."
            )
    Path(out).mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        path.write_bytes(text.encode())
    return list(texts)


def drive(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    *,
    scene: str,
    simulator: str = "127.0.0.1:8181",
    listen: str = "127.0.0.1:9090",
    origin: Sequence[float] | None = None,
    vehicles: Mapping[str, str] | None = None,
    traffic: str = "lanes",
    frames: int | None = None,
    profile: str | None = None,
    stamp_offset_s: float = 0.0,
    stop: threading.Event | None = None,
    progress: Progress = silent,
) -> Recording:
    """Load `scene`, park an ego as each unit, add the actors, run and record.

    `origin` is the Unity x, y, z and yaw of the scenario's origin; by default, the first spawn.
    `vehicles` names each unit's stored configuration; by default, the unit's own name.
    """
    scenario = load_scenario(scenario)
    count = scenario.frame_count(frames)
    follow_lanes = match_name(traffic, ("lanes", "waypoints"), "kind of traffic") == "lanes"
    units = [unit.name for unit in scenario.units]
    vehicles = {match_name(unit, units, "unit"): name for unit, name in (vehicles or {}).items()}
    if origin is not None and (len(origin) != 4 or not all(map(math.isfinite, origin))):
        raise PolecastError("--origin needs four numbers: Unity's X,Y,Z and the yaw in degrees.")
    if parse_address(listen).host in ("0.0.0.0", "::"):
        raise PolecastError(
            "--listen needs the address at which the simulator reaches this machine."
        )
    writer.require_room(Path(out))

    with (
        stop_on_signal(stop) as stop,
        Simulator(parse_address(simulator, _API_PORT), stop) as lgsvl,
        ThreadPoolExecutor(1) as thread,
    ):
        recording: Future[Recording] | None = None
        try:
            profile = profile or _profile_of(str(lgsvl.command("simulator/version")))
            world = build_world(scenario, count + math.ceil(scenario.rate_hz), progress)
            log.info("Loading %s.", scene)
            lgsvl.command("simulator/load_scene", scene=scene, seed=scenario.seed % 2**31)
            staging = SceneBuilder(lgsvl, None if origin is None else tuple(origin))
            for unit in scenario.units:
                staging.park(unit, vehicles.get(unit.name, unit.name))

            ready: Future[str] = Future()
            recording = thread.submit(
                record, out, listen=listen, profile=profile, scenario=scenario,
                stamp_offset_s=stamp_offset_s, stop=stop, on_ready=ready.set_result,
            )  # fmt: skip
            recording.add_done_callback(lambda _: stop.set())  # if it fails, the run ends too
            while not ready.done():
                if stop.wait(0.02):
                    raise StoppedError
            staging.connect(parse_address(ready.result()))
            staging.play(world, count / scenario.rate_hz, follow_lanes, progress)
            stop.wait(_STRAGGLERS_S)
        except StoppedError:
            pass
        finally:
            stop.set()
        result = recording.result() if recording else Recording(None, {}, 0)
    if result.dataset is not None:
        with contextlib.suppress(OSError):
            write_lgsvl_sensors(
                scenario, Path(out, "lgsvl-sensors"), profile=profile or DEFAULT_PROFILE
            )
    return result


def _profile_of(version: str) -> str:
    release = re.search(r"20\d\d\.\d+", version)
    if release and f"lgsvl-{release[0]}" in PROFILES:
        return f"lgsvl-{release[0]}"
    log.warning(
        "the simulator's version is '%s'. Taking it as %s; see --profile.", version, DEFAULT_PROFILE
    )
    return DEFAULT_PROFILE
