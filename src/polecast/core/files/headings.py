"""What a table's headings say: which column is which, and in what unit."""

import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.files.header import split_heading
from polecast.core.files.units import conversion_factor, is_unit, is_unit_of
from polecast.core.names import did_you_mean, normalise_name

log = logging.getLogger(__name__)
# The unit that a column of this name is converted to, if its heading gives another.
COLUMN_UNITS = {
    name: unit
    for unit, names in {
        "m": "x y z length width height",
        "s": "time time_s",
        "deg": "elevation zenith azimuth yaw_deg",
        "rad": "roll pitch yaw yaw_rad",
        "m/s": "vx vy vz",
        "rad/s": "wx wy wz",
        "px": "u v left top right bottom",
        "0-1": "visibility score",
    }.items()
    for name in names.split()
}
# Every table takes these spellings, for a column that it does not find under a usual one.
_SHARED_SPELLINGS = {"easting": "x", "northing": "y", "timestamp": "time_s", "datetime": "time_s"}


def column_names(
    headings: Sequence[str], spellings: Mapping[str, str], units: Mapping[str, str]
) -> list[str | None]:
    """Return the name of the column under each heading, or None where it is not asked for."""
    bare = [split_heading(heading)[0] for heading in headings]
    names = [
        spellings.get(normalise_name(heading)) or spellings.get(normalise_name(name))
        for heading, name in zip(headings, bare, strict=True)
    ]
    missing = set(spellings.values()) - set(names)
    known = {**_SHARED_SPELLINGS, **spellings}
    for k in (k for k, name in enumerate(names) if name is None):
        name = known.get(normalise_name(bare[k])) or _name_before_unit(bare[k], known, units)
        names[k] = name if name in missing else None
    return names


def _name_before_unit(
    heading: str, spellings: Mapping[str, str], units: Mapping[str, str]
) -> str | None:
    """Return the column that a heading such as `x_ft` or `roll_deg` names."""
    stem, suffix = split_suffix(heading)
    name = spellings.get(normalise_name(stem))
    if name is None or not units.get(name) or not is_unit_of(suffix, units[name]):
        return None
    # Another word for an angle, as in `heading_deg`, may count from another direction.
    if is_unit_of(suffix, "rad") and normalise_name(stem) != normalise_name(name):
        return None
    return name


def split_suffix(name: str) -> tuple[str, str]:
    """Split a name such as `timestamp_ms` before its last word."""
    stem, _, suffix = name.strip().replace(" ", "_").rpartition("_")
    return (stem, suffix) if stem else (name, "")


def given_unit(heading: str, wanted: str) -> str:
    """The unit in a heading's brackets, or else at the end of its name."""
    name, bracketed = split_heading(heading)
    suffix = split_suffix(name)[1]
    return suffix if not is_unit(bracketed) and is_unit_of(suffix, wanted) else bracketed


def heading_factor(path: Path, heading: str, unit: str) -> float:
    """Return what converts a column from its heading's unit to `unit`. It is 1 if none is given.

    With no `unit`, the column holds plain numbers, and a warning names any unit that it claims.
    """
    if not unit:
        warn_of_unused_unit(path, heading)
        return 1.0
    try:
        return conversion_factor(given_unit(heading, unit), unit)
    except ValueError as error:
        raise PolecastError(f"{path}, column '{heading}': {error}") from None


def warn_of_unused_unit(path: Path, heading: str) -> None:
    """Name the unit in a heading's brackets, if it has one, as not applied."""
    claimed = split_heading(heading)[1]
    if is_unit(claimed):
        warn_once_a_folder(path, f"the unit '{claimed}' of the column '{heading}' is not used.")


def describe_unused(headings: Sequence[str], choices: Sequence[str] = ()) -> str:
    """Return a sentence that names unused columns, and suggests the nearest of `choices`."""
    named = ", ".join(f"'{heading}'" for heading in headings)
    if len(headings) == 1:
        sentence = f"the column {named} is not used."
    else:
        sentence = f"the columns {named} are not used."
    advice = (did_you_mean(heading, choices) for heading in headings)
    return " ".join([sentence, *dict.fromkeys(filter(None, advice))])


def warn(path: Path, problem: str) -> None:
    log.warning("%s: %s", path, problem)


def inform(path: Path, remark: str) -> None:
    """Tell of what is normal in its format, such as the unused columns of a published dataset."""
    log.info("%s: %s", path, remark)


def warn_once_a_folder(path: Path, problem: str) -> None:
    """Name only the first file with this problem, where a folder holds a table for each frame."""
    named = _named_files(path.absolute().parent, problem)
    if not named:
        named.append(path)
        warn(path, problem)


@functools.lru_cache(maxsize=256)
def _named_files(folder: Path, problem: str) -> list[Path]:
    return []
