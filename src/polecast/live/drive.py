"""Runs a scenario on an LGSVL simulator and records the result."""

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
from polecast.bridge.lgsvl.releases import find_release
from polecast.bridge.lgsvl.rig import sensor_json
from polecast.bridge.lgsvl.scene_builder import SceneBuilder
from polecast.bridge.profiles import DEFAULT_PROFILE, PROFILES
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim
from polecast.core.files.outputs import DiskError
from polecast.core.names import match_name
from polecast.core.running.address import parse_address
from polecast.core.running.progress import Progress, silent
from polecast.core.running.stopping import stop_on_signal
from polecast.datasets import writer
from polecast.live.record import Recording, record
from polecast.scenarios.load import ScenarioSource, load_scenario, scenario_paths
from polecast.scenarios.world import build_world

log = logging.getLogger(__name__)
_API_PORT = 8181
_LATE_CLOUDS_S = 1.0  # clouds are sent from other threads, some time after their tick


def write_lgsvl_sensors(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    *,
    profile: str = DEFAULT_PROFILE,
    overwrite: bool = False,
) -> list[Path]:
    """Write `<unit>.json` for each unit, to store in LGSVL as a vehicle's sensor configuration.

    From LGSVL 2020.06, the transforms count from the vehicle's BaseLink. They are written for the
    stock Jaguar2015XE, parked at the unit's position.

    Args:
        scenario: A scenario, or anything that `load_scenario` accepts.
        out: The folder to write into. It is created if necessary.
        profile: The profile of the LGSVL release that will read the files.
        overwrite: Whether to replace existing files that have different contents.

    Returns:
        The path of each unit's file.

    Raises:
        PolecastError: The scenario is invalid, the profile is another simulator's, a camera is not
            a centred pinhole, a LiDAR has a scan pattern, or a different file exists and
            `overwrite` is false.
    """
    scenario, release = load_scenario(scenario), find_release(profile)
    texts = {
        Path(out, f"{unit.name}.json"): json.dumps(
            sensor_json(unit, scenario.rate_hz, release), indent=2
        )
        + "\n"
        for unit in scenario.units
    }
    changed = {
        path.name: text
        for path, text in texts.items()
        if not path.is_file() or path.read_bytes() != text.encode()
    }
    inputs = scenario_paths(scenario)
    with claim("drive", out, list(changed), overwrite=overwrite, inputs=inputs) as output:
        output.write(changed)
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
    """Run a scenario on LGSVL, with a parked ego vehicle as each unit, and record a dataset.

    The dataset has each sensor's pose as the simulator reports it. A warning names any that differs
    from the scenario's.

    Args:
        scenario: A scenario, or anything that `load_scenario` accepts.
        out: The folder for the new dataset.
        scene: The name of the LGSVL map to load.
        simulator: The `HOST:PORT` of LGSVL's API.
        listen: The `HOST:PORT` of the recorder's rosbridge server, which LGSVL must be able to
            reach.
        origin: The position of the scenario's origin on the map, as Unity's x, y and z in metres
            and a yaw in degrees. The default is the first spawn point.
        vehicles: The name of the stored vehicle configuration for each unit. The default is the
            name of the unit.
        traffic: With `lanes`, LGSVL drives the road users from their starting points in SUMO. With
            `waypoints`, they follow their SUMO trajectories.
        frames: The length of the run, in frames at the scenario's rate. The default is the
            scenario's duration.
        profile: The conventions of the LGSVL release. The default follows the version that the
            simulator reports.
        stamp_offset_s: Seconds to add to each cloud's stamp before it is paired with boxes.
        stop: An event that another thread can set to end the run.
        progress: A function that is called with the name of a step, the count done and the total.

    Returns:
        The recorded dataset and its counts.

    Raises:
        PolecastError: An argument is invalid, `out` is in use, or the simulator cannot be reached
            or refuses a command.
    """
    scenario = load_scenario(scenario)
    count = scenario.frame_count(frames)
    follow_lanes = match_name(traffic, ("lanes", "waypoints"), "kind of traffic") == "lanes"
    release = find_release(profile) if profile else None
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
            release = release or find_release(_profile_of(str(lgsvl.command("simulator/version"))))
            world = build_world(scenario, count + math.ceil(scenario.rate_hz), progress)
            log.info("Loading %s.", scene)
            lgsvl.command("simulator/load_scene", scene=scene, seed=scenario.seed % 2**31)
            builder = SceneBuilder(lgsvl, release, None if origin is None else tuple(origin))
            parked = tuple(builder.park(u, vehicles.get(u.name, u.name)) for u in scenario.units)

            ready: Future[str] = Future()
            recording = thread.submit(
                record, out, listen=listen, profile=release.profile.name,
                scenario=scenario.model_copy(update={"units": parked}),
                stamp_offset_s=stamp_offset_s, stop=stop, on_ready=ready.set_result,
            )  # fmt: skip
            recording.add_done_callback(lambda _: stop.set())  # if it fails, the run ends too
            while not ready.done():
                if stop.wait(0.02):
                    raise StoppedError
            builder.connect(parse_address(ready.result()))
            builder.play(world, count / scenario.rate_hz, follow_lanes, progress)
            stop.wait(_LATE_CLOUDS_S)
        except StoppedError:
            pass
        finally:
            stop.set()
        result = recording.result() if recording else Recording(None, {}, 0)
    if result.dataset is not None and release is not None:
        with contextlib.suppress(DiskError):
            write_lgsvl_sensors(scenario, Path(out, "lgsvl-sensors"), profile=release.profile.name)
    return result


def _profile_of(version: str) -> str:
    release = re.search(r"20\d\d\.\d+", version)
    if release and f"lgsvl-{release[0]}" in PROFILES:
        return f"lgsvl-{release[0]}"
    log.warning(
        "the simulator's version is '%s'. Taking it as %s; see --profile.", version, DEFAULT_PROFILE
    )
    return DEFAULT_PROFILE
