"""The class and size of SUMO's vehicle types, which FCD names but does not describe."""

import codecs
import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path, PureWindowsPath
from xml.parsers import expat
from xml.sax.saxutils import unescape

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import whole_characters
from polecast.core.files.xml_text import xml_encoding
from polecast.core.names import normalise_name
from polecast.scenarios.traffic.replay.columns import head, opened
from polecast.scenarios.traffic.replay.recording import known_class, listed

# Each vClass, with our class and SUMO's default length, width and height. We draw a NaN.
_VCLASSES = {
    name: (class_name, size_m)
    for names, class_name, size_m in (
        ("passenger private taxi hov vip evehicle authority army", "car", (5.0, 1.8, np.nan)),
        ("custom1 custom2 ignoring", "car", (5.0, 1.8, np.nan)),
        ("delivery emergency", "van", (6.5, 2.16, np.nan)),
        ("truck", "truck", (7.1, 2.4, np.nan)),
        ("trailer", "truck", (16.5, 2.55, np.nan)),
        ("bus", "bus", (12.0, 2.5, np.nan)),
        ("coach", "bus", (14.0, 2.6, np.nan)),
        ("motorcycle", "motorcycle", (2.2, 0.9, np.nan)),
        ("moped", "motorcycle", (2.1, 0.78, np.nan)),
        ("bicycle", "bicycle", (1.6, 0.65, np.nan)),
        ("scooter", "bicycle", (1.2, 0.5, np.nan)),
        ("pedestrian wheelchair", "pedestrian", (np.nan, np.nan, np.nan)),
        ("tram", "other", (22.0, 2.4, 3.2)),
        ("rail", "other", (135.0, 2.84, 3.75)),
        ("rail_electric rail_fast", "other", (200.0, 2.95, 3.89)),
        ("rail_urban subway", "other", (109.5, 3.0, 3.6)),
        ("ship", "other", (17.0, 4.0, 4.0)),
        ("container", "other", (6.096, 2.438, 2.591)),
    )
    for name in names.split()
}
_UNKNOWN_VCLASS = ("other", (5.0, 1.8, 1.5))
_BUILT_IN_TYPES = {
    "DEFAULT_VEHTYPE": "passenger",
    "DEFAULT_TAXITYPE": "taxi",
    "DEFAULT_BIKETYPE": "bicycle",
    "DEFAULT_PEDTYPE": "pedestrian",
    "DEFAULT_RAILTYPE": "rail",
    "DEFAULT_CONTAINERTYPE": "container",
}
_WORDS = {"van": "delivery", "ped": "pedestrian", "moto": "motorcycle"}
_INPUTS = re.compile(r'<(?:route|additional)-files value="([^"]*)"')
_CHUNK_BYTES = 1 << 20
log = logging.getLogger(__name__)


def parse_xml(path: Path, element: Callable[[str, dict[str, str]], None]) -> None:
    """Call `element` with each tag and its attributes, without holding the file in memory."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = element
    try:
        with opened(path) as file:
            chunk = file.read(_CHUNK_BYTES)
            decoder = codecs.getincrementaldecoder(xml_encoding(whole_characters(chunk), path))()
            while chunk:
                parser.Parse(decoder.decode(chunk), False)
                chunk = file.read(_CHUNK_BYTES)
            parser.Parse("", True)
    except expat.ExpatError as error:
        raise PolecastError(
            f"{path}: not valid XML: {error}. If SUMO was stopped early, run it again."
        ) from None
    except KeyError as error:
        raise PolecastError(
            f"{path}, line {parser.CurrentLineNumber}: the attribute {error} is missing. Add it."
        ) from None
    except (ValueError, LookupError) as error:
        raise PolecastError(f"{path}, line {parser.CurrentLineNumber}: {error}.") from None


def type_files(path: Path) -> list[Path]:
    """The route and additional files that SUMO names atop its XML output, if they exist."""
    found = []
    for names in _INPUTS.findall(head(path)):
        for name in unescape(names).split(","):
            places = (path.parent / name.strip(), path.parent / PureWindowsPath(name.strip()).name)
            found += [file for file in places if file.is_file()][:1]
    return list(dict.fromkeys(found))


class FcdVehicleTypes:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._defined = {name: _default(vclass) for name, vclass in _BUILT_IN_TYPES.items()}
        self._vclasses = dict(_BUILT_IN_TYPES)
        for file in type_files(path):
            parse_xml(file, self._define)

    def _define(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "vType" or "id" not in attributes:
            return
        name = attributes["id"]
        self._vclasses[name] = attributes.get("vClass", _BUILT_IN_TYPES.get(name, "passenger"))
        class_name, size_m = _default(self._vclasses[name])
        for axis, key in enumerate(("length", "width", "height")):
            if key in attributes and class_name != "pedestrian":
                size_m[axis] = float(attributes[key])
                if not 0 < size_m[axis] < np.inf:
                    raise ValueError(f"the {key} of the type '{name}' must be above 0")
        self._defined[name] = class_name, size_m

    def __getitem__(self, name: str) -> tuple[str, np.ndarray]:
        """Our class, and (3,) the size."""
        return self._defined.get(name) or _default(_vclass_in_name(name))

    def warn_of_guesses(self, names: Iterable[str]) -> None:
        names = sorted(set(names))
        if guessed := [name for name in names if name not in self._defined]:
            log.warning(
                "%s: found no vType for some types, so it replays %s, in SUMO's default sizes. "
                "For the true ones, keep SUMO's XML output beside the route files that it names.",
                self._path,
                listed(f"'{name}' as {self[name][0]}" for name in guessed),
            )
        if others := [name for name in names if name in self._defined and self[name][0] == "other"]:
            told = listed(f"'{name}' (vClass {self._vclasses[name]})" for name in others)
            log.warning("%s: has types that are replayed as boxes: %s.", self._path, told)


def _default(vclass: str) -> tuple[str, np.ndarray]:
    class_name, size_m = _VCLASSES.get(vclass, _UNKNOWN_VCLASS)
    return class_name, np.array(size_m)


def _vclass_in_name(name: str) -> str:
    """The vClass that a name such as `pt_bus` or `cityBus2` points to, or else SUMO's default."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    meant = (_WORDS.get(word, word) for word in (name.lower(), *map(normalise_name, words)))
    classes = (word if word in _VCLASSES else known_class(word) or "" for word in meant)
    found = [_WORDS.get(name, name) for name in classes if name]
    # In `passenger_bus`, the word that is not a car says more.
    special = [name for name in found if name in _VCLASSES and _VCLASSES[name][0] != "car"]
    return special[0] if special else "passenger"
