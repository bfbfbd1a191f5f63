"""Loads and validates a scenario from a built-in name, a YAML file or a map file."""

import contextlib
import copy
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim_file
from polecast.core.files.text import parse_yaml, read_text
from polecast.core.files.validation import validate
from polecast.core.names import find_name, normalise_name, suggest
from polecast.scenarios.schema import Scenario, SourceFile

ScenarioSource = Scenario | Mapping[str, Any] | str | os.PathLike[str]
_BUILT_IN = Path(__file__).with_name("builtin")
_MAP_SUFFIXES = (".xml", ".gz", ".bz2", ".osm", ".pbf", ".xodr", ".sumocfg", ".geojson")
_MAP_START = re.compile(rb'(\xef\xbb\xbf)?\s*(<|\{.*"elements"\s*:)', re.DOTALL)
# Setting one of these on a unit takes the place of the other.
_OTHER_POSITION = {"positionm": "position_deg", "positiondeg": "position_m"}


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.yaml"))


def load_scenario(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and validate a scenario.

    Args:
        source: A built-in name, a YAML file, a map file, plain data or a `Scenario`. A map file
            gets one unit at its main junction.
        overrides: Values by dotted key, such as `{"units.north.sensors.0.height_m": 8}`. In a list,
            a key selects an item by index or by name, or all items by `*`.

    Returns:
        The scenario, with absolute file paths and a `position_m` in the world frame for each unit.

    Raises:
        PolecastError: If the source cannot be read, or a key or a value is invalid.
    """
    scenario = _loaded(source, overrides)
    if isinstance(source, Scenario):
        scenario._source = source._source
    elif not isinstance(source, Mapping) and Path(source).is_file():
        scenario._source = SourceFile(Path(source).absolute())
    return scenario


def scenario_paths(scenario: Scenario) -> Iterator[Path]:
    """Yield the scenario's own file and each file that it reads, which no output may replace."""
    yield from filter(None, [scenario._source.path])
    for path in scenario.files():
        yield from (path, *companion_files(path, scenario))


def companion_files(path: Path, scenario: Scenario) -> list[Path]:
    """List the files that one of a scenario's files is read with, such as a mesh's textures."""
    from polecast.scenarios.mesh_files import companions
    from polecast.scenarios.traffic import replay

    if path == scenario.traffic.replay:
        return list(replay.companions(path, scenario.traffic.replay_format))
    return list(companions(path))


def _loaded(source: ScenarioSource, overrides: Mapping[str, Any] | None) -> Scenario:
    name, folder = "scenario", Path()
    if isinstance(source, Scenario):
        if not overrides and source.units:
            return _located(source, name)
        data = source.to_data()
    elif isinstance(source, Mapping):
        data = copy.deepcopy(dict(source))
    else:
        name = os.fspath(source)
        folder = Path(name).parent if Path(name).is_file() else folder
        data = parse_yaml(scenario_text(name, folder), name)
        if not isinstance(data, dict):
            raise PolecastError(f"{name}: holds no scenario. `polecast init` writes one to edit.")
        if (
            any(normalise_name(key).endswith("positiondeg") for key in overrides or ())
            and Path(name).is_file()
            and _is_map(Path(name))
        ):
            del data["site"]["centre_m"]  # the site follows the unit
    return _located(_with_overrides(data, overrides or {}, name, folder), name)


def _with_overrides(data: Any, overrides: Mapping[str, Any], name: str, folder: Path) -> Scenario:
    """Validate data with its overrides. Random units are drawn before any key of theirs is set."""

    def changed(node: Any, keys: Iterable[str]) -> Any:
        for key in keys:
            node = _overridden(node, key.split("."), overrides[key], key)
        return node

    of_units = [key for key in overrides if normalise_name(key.split(".")[0]) == "units"]
    others = [key for key in overrides if key not in of_units]
    is_replaced = any("." not in key for key in of_units)
    site_data = changed(data, overrides if is_replaced else others)
    if normalise_name(str(_value(_value(site_data, "site"), "layout"))) != "random":
        return validate(Scenario, changed(data, overrides), name, folder=folder)
    from polecast.scenarios.site.random_site.units import with_random_units

    before = None
    if others and not is_replaced and _value(data, "units"):
        with contextlib.suppress(PolecastError):  # the overrides may be what makes it valid
            before = validate(Scenario, data, name, folder=folder)
    scenario = with_random_units(validate(Scenario, site_data, name, folder=folder), before, name)
    if is_replaced or not of_units:
        return scenario
    return validate(Scenario, changed(scenario.to_data(), of_units), name, folder=folder)


def _value(node: Any, key: str) -> Any:
    """The value of a key in data that is not validated yet, or None."""
    return node.get(find_name(key, map(str, node))) if isinstance(node, dict) else None


def _located(scenario: Scenario, name: str) -> Scenario:
    if scenario.site.is_flat and not any(unit.position_deg for unit in scenario.units):
        return scenario
    from polecast.scenarios.site.locate import located

    return located(scenario, name)


def scenario_text(source: str, folder: Path) -> str:
    """The YAML behind a name or a path. A road file is named relative to `folder`."""
    path = Path(source)
    if path.is_file():
        if not _is_map(path):
            return read_text(path)
        from polecast.scenarios.from_map import map_scenario_text

        return map_scenario_text(path, folder)
    if name := find_name(source, built_in_names()):
        return read_text(_BUILT_IN / f"{name}.yaml")
    advice = "Check the path." if path.suffix else suggest(source, built_in_names())
    raise PolecastError(f"'{source}' is neither a file nor a built-in scenario. {advice}")


def _is_map(path: Path) -> bool:
    """Whether a file is a map or a SUMO configuration, by its name or else by how it starts."""
    if path.suffix.lower() in _MAP_SUFFIXES:
        return True
    with path.open("rb") as file:
        return path.suffix.lower() not in (".yaml", ".yml") and bool(
            _MAP_START.match(file.read(2000))
        )


def _overridden(node: Any, path: list[str], value: Any, key: str) -> Any:
    """A copy with the value set. Copying keeps the change out of YAML aliases of this node."""
    if not path:
        return value
    step, rest = path[0].strip(), path[1:]
    if isinstance(node, list | tuple):
        names = [str(item.get("name", "")) if isinstance(item, dict) else "" for item in node]
        found = find_name(step, names)
        chosen = [
            k for k, name in enumerate(names) if step in ("*", str(k)) or (name and name == found)
        ]
        if not chosen:
            choices = [name or str(k) for k, name in enumerate(names)]
            raise PolecastError(
                f"cannot set {key}: there is no item '{step}'. {suggest(step, choices)}"
            )
        return [_overridden(v, rest, value, key) if k in chosen else v for k, v in enumerate(node)]
    if node is not None and not isinstance(node, dict):
        raise PolecastError(f"cannot set {key}: the key before '{step}' holds a plain value.")
    node = node or {}
    step = find_name(step, map(str, node)) or step
    if not rest and value is not None and (other := _OTHER_POSITION.get(normalise_name(step))):
        node = {
            key: item
            for key, item in node.items()
            if normalise_name(str(key)) != normalise_name(other)
        }
    return {**node, step: _overridden(node.get(step), rest, value, key)}


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split the command line's `KEY=VALUE`, and parse the value as YAML."""
    key, equals, value = assignment.partition("=")
    if not equals or not key.strip():
        raise PolecastError(f"--set {assignment}: expected KEY=VALUE, such as --set duration_s=30.")
    key = key.strip().replace("[", ".").replace("]", "")
    return key, parse_yaml(value, f"--set {key}")


def init_scenario(source: str | os.PathLike[str], out: str | os.PathLike[str]) -> Path:
    """Write a commented scenario file for the user to edit.

    Args:
        source: A built-in name, a map file, or a scenario file to copy.
        out: The YAML file to write. It must not exist yet.

    Returns:
        The path of the new file.

    Raises:
        PolecastError: If the source is unknown or invalid, or `out` exists already.
    """
    path = Path(out)
    if Path(source).is_file() and not _is_map(Path(source)):
        load_scenario(source)  # an invalid scenario is refused before it is copied
    text = scenario_text(os.fspath(source), path.parent) + read_text(_BUILT_IN / "options.template")
    with claim_file("init", path) as output:
        output.write({path.name: text})
    return path


def scenario_yaml(scenario: Scenario, folder: Path) -> str:
    """Return YAML with the values that differ from the defaults, and paths relative to `folder`."""
    files = {
        str(path): Path(os.path.relpath(path, folder.resolve())).as_posix()
        for path in scenario.files()
    }

    def relative(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: relative(value) for key, value in node.items()}
        return (
            [relative(item) for item in node] if isinstance(node, list) else files.get(node, node)
        )

    data = scenario.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    for unit, plain in zip(scenario.units, data["units"], strict=True):
        pairs = zip(unit.sensors, plain["sensors"], strict=True)
        plain["sensors"] = [{"type": sensor.type, **keys} for sensor, keys in pairs]
    data = {"format_version": scenario.format_version, **relative(data)}
    return yaml.safe_dump(
        data, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
