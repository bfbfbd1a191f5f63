"""A user's `.sumocfg`. It is only ever read here: SUMO itself never gets to see it."""

import gzip
import math
import xml.etree.ElementTree as ET
import zlib
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_bytes
from polecast.core.files.xml_text import as_utf8

_SYNONYMS = {
    "net-file": ("n", "net"),
    "route-files": ("r", "routes"),
    "additional-files": ("a", "additional"),
    "begin": ("b",),
    "end": ("e",),
}
_OPTION_OF = {other: name for name, others in _SYNONYMS.items() for other in others}


@dataclass(frozen=True)
class SumoConfig:
    path: Path
    options: dict[str, str]  # by their full names

    def files(self, option: str) -> list[Path]:
        """The files that an option lists. Their paths start at the configuration's folder."""
        names = filter(None, map(str.strip, self.options.get(option, "").split(",")))
        return [named_file(name, self.path, option) for name in names]


def is_config(path: Path) -> bool:
    return path.name.lower().endswith((".sumocfg", ".sumo.cfg"))


def read_config(path: Path) -> SumoConfig:
    root = read_xml(path)
    if not root.tag.lower().endswith("configuration"):
        raise PolecastError(
            f"{path}: the root element is <{root.tag}>. Give a SUMO configuration, which starts "
            "with <configuration>."
        )
    options = {}
    for element in root.iter():
        value = element.get("value", element.get("v", element.text or "")).strip()
        if value:
            options[_OPTION_OF.get(element.tag, element.tag)] = value
    return SumoConfig(path, options)


def network_of(sumocfg: Path) -> Path:
    """The network file that a configuration names."""
    networks = read_config(sumocfg).files("net-file")
    if len(networks) != 1:
        raise PolecastError(
            f"{sumocfg}: net-file names {len(networks)} networks. Name one, as in "
            '<net-file value="town.net.xml"/>.'
        )
    return networks[0]


def named_file(name: str, source: Path, field: str) -> Path:
    """A file that `source` names. SUMO saves a space as %20, and Windows has backslashes."""
    for spelling in (name, unquote(name), unquote(name).replace("\\", "/")):
        if (source.parent / spelling).is_file():
            return (source.parent / spelling).resolve()
    raise PolecastError(
        f"{source}: {field}: no such file: {source.parent / name}. Copy it there, or correct the "
        "path."
    )


def read_xml(path: Path) -> ET.Element:
    """The root of one of SUMO's files, which may be gzipped."""
    data = read_bytes(path)
    try:
        unpacked = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
        return ET.fromstring(as_utf8(unpacked, path))
    except (OSError, EOFError, zlib.error, ET.ParseError, LookupError, ValueError) as error:
        raise PolecastError(f"{path}: not readable XML ({error}). Save it again.") from None


def seconds(text: str) -> float | None:
    """One of SUMO's times: seconds, H:M:S or D:H:M:S. A word such as `triggered` gives None."""
    try:
        parts = [float(part) for part in reversed(text.split(":"))]
    except ValueError:
        return None
    if len(parts) not in (1, 3, 4) or not all(map(math.isfinite, parts)):
        return None
    return sum(part * unit for part, unit in zip(parts, (1, 60, 3600, 86_400), strict=False))
