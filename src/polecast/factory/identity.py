"""A generated dataset's manifest, and whether a run may carry on in an existing one."""

import hashlib
import importlib.metadata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.version import __version__
from polecast.datasets.images import lens_fields
from polecast.datasets.manifest import (
    SEQUENCE_SPACING_NS,
    GeoreferenceInfo,
    Manifest,
    SensorInfo,
    SequenceInfo,
)
from polecast.scenarios.load import companion_files
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Camera, Sensor
from polecast.scenarios.site.ground import build_ground, site_georeference
from polecast.scenarios.twin_file import read_twin
from polecast.scenarios.units import Unit, Vehicle

MAX_SEQUENCES = 10_000


def describe(scenario: Scenario, seeds: Sequence[int]) -> Manifest:
    """Build the manifest of the dataset that a scenario and its seeds generate on one site."""
    hashes = {str(path): _digest(path, scenario) for path in scenario.files()}
    versions = {"polecast": __version__, "sumo": importlib.metadata.version("eclipse-sumo")}
    origin: dict[str, Any] = {"source": "generate", "versions": versions, "sha256": hashes}
    if twins := [read_twin(s.measured) for _, s in scenario.lidars() if s.measured]:
        origin["twin_frames"] = [str(digest) for twin in twins for digest in twin.source_digests]
    georeference = site_georeference(scenario.site)
    return Manifest(
        georeference=GeoreferenceInfo(**vars(georeference)) if georeference else None,
        origin=origin,
        scenario={**scenario.to_data(), "seed": seeds[0]},
        sensors=sensor_infos(scenario),
        sequences=[
            SequenceInfo(name=f"seed-{seed}", start_ns=k * SEQUENCE_SPACING_NS, seed=seed)
            for k, seed in enumerate(seeds)
        ],
    )


def _digest(path: Path, scenario: Scenario) -> str:
    """Of a file, and of the other files that it is read with."""
    digest = hashlib.sha256()
    for part in (path, *companion_files(path, scenario)):
        with part.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def sensor_infos(scenario: Scenario) -> list[SensorInfo]:
    """Describe each sensor of a scenario for a manifest."""
    return [_sensor_info(scenario, unit, sensor) for unit, sensor in scenario.sensors()]


def _sensor_info(scenario: Scenario, unit: Unit | Vehicle, sensor: Sensor) -> SensorInfo:
    pose, rate_hz = unit.world_from_sensor(sensor).tolist(), scenario.rate_of(sensor)
    info = SensorInfo(unit=unit.name, name=sensor.name, world_from_sensor=pose, rate_hz=rate_hz)
    if not scenario.site.is_flat:
        # A vehicle carries its ground along. A pole's is the plane of the roads around it.
        plane = np.array([0.0, 0, 1, 0])
        if isinstance(unit, Unit):
            plane = build_ground(scenario).plane_near(unit.foot_m)
        info.ground_plane = (plane @ pose).tolist()
    if isinstance(sensor, Camera):
        return info.model_copy(update={"range_m": sensor.range_m, **lens_fields(sensor.lens())})
    info.range_m = sensor.resolve_model().range_m
    info.on_vehicle = isinstance(unit, Vehicle) or None
    if sensor.measured:
        outline_m = read_twin(sensor.measured).labelled_region_m
        info.labelled_region_m = [(x, y) for x, y in outline_m.tolist()] or None
    return info


def require_generated(root: Path, old: Manifest) -> None:
    """Raise unless `generate` wrote the dataset. A recording, for one, cannot be made again."""
    if old.origin.get("source") != "generate" or old.scenario is None:
        raise PolecastError(
            f"{root} holds a dataset that was not generated. Choose another folder."
        )


def continued(root: Path, old: Manifest, new: Manifest) -> Manifest:
    """`new`, if it only lengthens `old` or adds seeds to it. Anything else is refused."""
    require_generated(root, old)
    assert old.scenario is not None and new.scenario is not None
    _require_same_versions(root, old, new)
    before, after = dict(_settings(old)), dict(_settings(new))
    if old.scenario["seed"] != new.scenario["seed"] and after.get("site.layout") == "random":
        after = before  # the units differ because the seeds do, which is reported below
    for key in {**before, **after}:
        if before.get(key) != after.get(key):
            raise PolecastError(
                f"{root} holds another scenario's data: {key} is {before.get(key, 'unset')} there "
                f"and {after.get(key, 'unset')} here. Choose another folder, or give --overwrite."
            )
    had, wanted = ([sequence.seed for sequence in m.sequences] for m in (old, new))
    if had != wanted[: len(had)]:
        both = ",".join(map(str, dict.fromkeys(had + wanted)))
        raise PolecastError(
            f"{root} holds other seeds of this scenario. Choose another folder, give --overwrite, "
            f"or give --seed {both} to keep them all here as sequences."
        )
    duration_s = max(old.scenario["duration_s"], new.scenario["duration_s"])
    update = {"sequences": new.sequences, "scenario": {**old.scenario, "duration_s": duration_s}}
    if "other_units" in new.origin:  # the new seeds have random sites
        origin = {**old.origin, "other_units": new.origin["other_units"]}
        update |= {"sensors": old.sensors + new.sensors[len(old.sensors) :], "origin": origin}
    return old.model_copy(update=update)


def _require_same_versions(root: Path, old: Manifest, new: Manifest) -> None:
    """Another release may give other traffic, which would jump where its frames begin."""
    for program, name in (("polecast", "polecast"), ("sumo", "eclipse-sumo")):
        then = old.version_of(program) or "of an unknown version"
        now = new.version_of(program)
        if then != now:
            raise PolecastError(
                f"{root} was generated with {name} {then}, and this is {now}. A scenario gives the "
                "same frames only within one release, so this one cannot add to it. Its frames can "
                f"still be read and used. To finish or lengthen it, run {name} {then} again. To "
                "make it anew, choose another folder or give --overwrite. See docs/upgrading.md."
            )


def _settings(manifest: Manifest) -> Iterator[tuple[str, Any]]:
    """What a frame's bytes depend on. A file counts by its content, so that it may move."""
    hashes = manifest.origin.get("sha256", {})

    def flatten(key: str, node: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(node, dict | list):
            for name, value in node.items() if isinstance(node, dict) else enumerate(node):
                yield from flatten(f"{key}.{name}".lstrip("."), value)
        elif key not in ("seed", "duration_s"):
            yield key, f"a file with hash {hashes[node][:12]}" if node in hashes else node

    yield from flatten("", manifest.scenario)
    yield "--camera-model", manifest.origin.get("camera_model", "unset")
