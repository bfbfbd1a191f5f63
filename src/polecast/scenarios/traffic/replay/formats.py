"""The formats of recordings, and how a file's first lines tell them apart."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.files.header import first_line, first_rows
from polecast.core.names import find_name, suggest
from polecast.scenarios.traffic.replay import fcd, interaction, levelx, ngsim, plain, sumo_types
from polecast.scenarios.traffic.replay.columns import head
from polecast.scenarios.traffic.replay.recording import RecordedTrack, Source


@dataclass(frozen=True)
class Format:
    read: Callable[[Source], list[RecordedTrack]]
    companions: Callable[[Path], list[Path]] = lambda path: []


PLAIN = Format(plain.read)
FORMATS = {
    "polecast": PLAIN,
    **dict.fromkeys(("interaction", "sind"), Format(interaction.read, interaction.companions)),
    **dict.fromkeys(("ind", "round", "exid", "unid"), Format(levelx.read_ind, levelx.companions)),
    "highd": Format(levelx.read_highd, levelx.companions),
    "ngsim": Format(ngsim.read_local),
    "ngsim-global": Format(ngsim.read_global),
    "fcd": Format(fcd.read, sumo_types.type_files),
}
# Folded column names that mark a format. The first match wins, so that a plain CSV may have
# any further columns. Only a bare `angle`, which the plain CSV refuses, comes before it.
_SIGNATURES = (
    ("fcd", "time id x y angle type speed pos"),
    *(("polecast", f"{t} {id}") for t in ("times", "time", "t") for id in ("id", "trackid")),
    ("interaction", "trackid timestampms agenttype"),
    ("ind", "trackid xcenter"),
    ("highd", "frame id x xvelocity"),
    ("ngsim", "vehicleid localx"),
    ("ngsim-global", "vehicleid globalx"),
    ("fcd", "timesteptime"),
)
_META_COLUMNS = {"initialframe", "framerate"}


def companions(path: Path, format_name: str | None = None) -> list[Path]:
    """The other files that the recording is read with. All of them exist."""
    return find_format(path, format_name).companions(path)


def find_format(path: Path, name: str | None = None) -> Format:
    found = find_name(name or _detect(path), FORMATS)
    if found is None:
        advice = suggest(name or "", FORMATS)
        raise PolecastError(f"traffic.replay_format: unknown format '{name}'. {advice}")
    return FORMATS[found]


def _detect(path: Path) -> str:
    text = head(path)
    if text.lstrip().startswith("<"):
        root = re.search(r"<([\w-]+)", re.sub(r"(?s)<!--.*?(-->|$)", "", text))
        if root and root[1] != "fcd-export":
            raise PolecastError(
                f"{path}: is XML of the kind <{root[1]}>, not recorded tracks. Give the file "
                "that SUMO writes with --fcd-output."
            )
        return "fcd"
    rows = list(first_rows(text, path))
    headers = [row.names for row in rows]
    for name, signature in _SIGNATURES:
        for names in headers:
            has_our_yaw = name == "fcd" and names & {"yawdeg", "yawrad"}
            if names >= set(signature.split()) and not has_our_yaw:
                return name
    if any(names & _META_COLUMNS for names in headers):
        raise PolecastError(
            f"{path}: describes a recording, but holds no positions. Give its tracks file, such "
            "as 00_tracks.csv or Veh_smoothed_tracks.csv."
        )
    first = first_line(rows)
    return "ngsim" if first and ngsim.is_data_row(first.cells) else "polecast"
