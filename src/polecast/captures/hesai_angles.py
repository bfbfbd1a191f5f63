"""Finds the angles of a Hesai's lasers: in the unit's correction file, or else the nominal ones."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polecast.captures.beside import files_beside, recording_stem
from polecast.captures.hesai_layouts import Layout
from polecast.core.errors import PolecastError
from polecast.core.files.table import read_table
from polecast.core.files.text import read_text, read_yaml

log = logging.getLogger(__name__)
_NOMINAL_PATH = Path(__file__).with_suffix(".yaml")
_LARGEST_FILE_BYTES = 20_000  # 128 rows, and far less than a cloud
_CHECKSUM_CHARACTERS = 32  # at least; the last row may be a checksum
# Units differ from their design by tenths of a degree, and the nearest two models by over 4.
_MOST_DEVIATION_DEG = 2.0
_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}")


@dataclass(frozen=True, eq=False)
class BeamAngles:
    """The direction of each laser, in the order of a packet's channels."""

    elevations_deg: np.ndarray  # (L,) upwards
    azimuths_deg: np.ndarray  # (L,) added to a block's clockwise azimuth
    source: str  # a file's name, or "nominal"

    def as_csv(self) -> str:
        """Return the text of a correction file with these angles."""
        pairs = zip(self.elevations_deg.tolist(), self.azimuths_deg.tolist(), strict=True)
        rows = [f"{k},{up_deg},{right_deg}\n" for k, (up_deg, right_deg) in enumerate(pairs, 1)]
        return "Laser id,Elevation,Azimuth\n" + "".join(rows)


class _Rank(NamedTuple):
    """What a file's name says for it, with the strongest sign first."""

    names_sender: bool
    has_recordings_name: bool
    starts_with_recordings_name: bool


def is_correction_file(path: Path) -> bool:
    """Return whether a file is a short CSV table of elevations and azimuths."""
    if path.suffix.lower() != ".csv" or not path.is_file():
        return False
    if path.stat().st_size > _LARGEST_FILE_BYTES:
        return False
    content = path.read_bytes().replace(b"\0", b"").lower()
    return b"elevation" in content and b"azimuth" in content


def find_angles(name: str, recording: Path, sender: str, layout: Layout) -> BeamAngles:
    """Return the angles of the sensor at an address or a topic, and say where they are from."""
    stem = recording_stem(recording)
    nominal = _nominal_angles(layout)
    fitting: dict[_Rank, list[BeamAngles]] = {}
    unused = ""
    for path in files_beside(recording):
        rank = _Rank(_names_sender(path, sender), path.stem == stem, path.stem.startswith(stem))
        is_chosen_by_user = rank.names_sender or rank.has_recordings_name
        if not is_correction_file(path):
            if is_chosen_by_user and path.suffix.lower() == ".csv":
                unused += f" {path.name} is no short table with the headings Elevation and Azimuth."
            continue
        if _ADDRESS.search(path.stem) and _ADDRESS.fullmatch(sender) and not is_chosen_by_user:
            unused += f" {path.name} is named after another sensor."
            continue
        try:
            angles = _read_correction(path, layout)
        except PolecastError as error:
            if is_chosen_by_user:
                raise
            unused += f" {error}"
            continue
        if nominal and _deviation_deg(angles, nominal) > _MOST_DEVIATION_DEG:
            doubt = f"{path.name} does not have the angles of the {layout.product.name}."
            if not is_chosen_by_user:
                unused += f" {doubt}"
                continue
            log.warning("%s Check that it is the correction file of %s.", doubt, name)
        fitting.setdefault(rank, []).append(angles)

    if fitting:
        return _best_of(name, stem, sender, fitting)
    advice = f"Put the unit's angle correction file beside the recording as {stem}.csv.{unused}"
    if nominal is None:
        raise PolecastError(
            f"{name}: is a Hesai {layout.product.name}, and its packets fit models whose angles "
            f"differ by degrees. {advice}"
        )
    log.warning(
        "%s: is read with the nominal angles of the %s, which may be tenths of a degree off. %s",
        name, layout.product.name, advice,
    )  # fmt: skip
    return nominal


def _best_of(
    name: str, stem: str, sender: str, fitting: dict[_Rank, list[BeamAngles]]
) -> BeamAngles:
    rank = max(fitting)
    best, *others = fitting[rank]
    for other in others:
        if other.as_csv() != best.as_csv():
            raise PolecastError(
                f"{name}: both {best.source} and {other.source} fit these packets. Name the right "
                f"one {stem}.csv, or {stem}_{_file_words(sender)}.csv if there are several sensors."
            )
    if any(rank):
        log.info("%s is read with the angles of %s.", name, best.source)
    else:
        log.warning("%s: is read with %s. Check that it is this unit's.", name, best.source)
    return best


def _file_words(sender: str) -> str:
    return sender.strip("/").replace("/", "_").replace(":", "_")


def _names_sender(path: Path, sender: str) -> bool:
    words = re.escape(_file_words(sender))
    return re.search(rf"(?<![^\W_]){words}(?![^\W_])", path.stem) is not None


def _deviation_deg(angles: BeamAngles, nominal: BeamAngles) -> float:
    return float(np.abs(angles.elevations_deg - nominal.elevations_deg).max())


def _nominal_angles(layout: Layout) -> BeamAngles | None:
    if layout.product.nominal_angles is None:
        return None
    table = read_yaml(_NOMINAL_PATH)[layout.product.nominal_angles]
    elevations_deg = np.array(table["elevations_deg"], dtype=float)
    azimuths_deg = np.array(table.get("azimuths_deg", np.zeros(layout.lasers)), dtype=float)
    return BeamAngles(elevations_deg, azimuths_deg, "nominal")


def _read_correction(path: Path, layout: Layout) -> BeamAngles:
    lines = read_text(path).rstrip().splitlines()
    if lines and re.match(rf"\s*\w{{{_CHECKSUM_CHARACTERS}}}", lines[-1]):
        lines.pop()
    table = read_table(
        path,
        {"elevation": (), "azimuth": ()},
        {"laser id": ("channel", "channel id", "id")},
        text="\n".join(lines),
    )
    if len(table.lines) != layout.lasers:
        raise PolecastError(
            f"{path}: has {len(table.lines)} lasers, but the packets have {layout.lasers}. "
            "Replace the file, or move it away."
        )
    order = np.arange(layout.lasers)
    if "laser id" in table.columns:
        ids = table.numbers("laser id")
        order = np.argsort(ids)
        if (np.diff(ids[order]) != 1).any():
            raise PolecastError(f"{path}: a laser id is missing or repeated. Give each one once.")
    elevations_deg = table.numbers("elevation")
    if (steep := np.flatnonzero(np.abs(elevations_deg) > 90)).size:
        raise table.error(steep[0], "elevation", "is over 90. Give degrees.")
    return BeamAngles(elevations_deg[order], table.numbers("azimuth")[order], path.name)
