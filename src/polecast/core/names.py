"""Matching of the names that users type, and validation of folder names."""

import difflib
import functools
import os
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from polecast.core.errors import PolecastError

_MOST_NAMED = 40
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def normalise_name(name: str) -> str:
    """Drop case, spaces and punctuation, so that `VLP-16` equals `vlp16`."""
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if c.isalnum())


def find_name(name: str, choices: Iterable[str]) -> str | None:
    """The choice that `name` spells, if any. An exact match wins."""
    choices = list(choices)
    if name in choices:
        return name
    return next(
        (choice for choice in choices if normalise_name(choice) == normalise_name(name)), None
    )


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice; empty if none is near."""
    by_folded = {normalise_name(choice): choice for choice in choices}
    starting = [
        folded
        for folded in by_folded
        if normalise_name(name) and folded.startswith(normalise_name(name))
    ]
    near = difflib.get_close_matches(normalise_name(name), by_folded, n=1, cutoff=0.7) or starting
    return f"Did you mean '{by_folded[near[0]]}'?" if near else ""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice, or all of them when none is near."""
    distinct = list({normalise_name(choice): choice for choice in choices}.values())
    named = ", ".join(distinct[:_MOST_NAMED]) + " and more" * (len(distinct) > _MOST_NAMED)
    return did_you_mean(name, distinct) or f"Choose from: {named}."


def match_name(name: str, choices: Iterable[str], what: str) -> str:
    """Like `find_name`, but an unknown name is an error with a suggestion."""
    choices = list(choices)
    found = find_name(name, choices)
    if found is None:
        raise PolecastError(f"unknown {what} '{name}'. {suggest(name, choices)}")
    return found


def is_folder_name(name: str) -> bool:
    """Whether `name` is one plain path component on Linux, macOS and Windows."""
    return (
        re.fullmatch(r"\w([\w .-]*[\w-])?", name) is not None
        and len(name.encode()) <= 120
        and not _WINDOWS_DEVICES.fullmatch(name)
        and name.lower() != "dataset.json"
    )


def folder_name(name: str) -> str:
    """A validator for names that become folders. macOS and Linux spell accents differently."""
    name = unicodedata.normalize("NFC", name)
    if not is_folder_name(name):
        raise ValueError(f"'{name}' cannot name a folder. Use letters, digits, '-' and '_'.")
    return name


def safe_folder_name(text: str) -> str:
    """A folder name from anybody's text; empty if it has no letters or digits."""
    name = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", text))[:30].strip("_-")
    return name if not name or is_folder_name(name) else f"{name}_"


def as_list(given: Any) -> Any:
    """One name or number, where several may be given, as a list of it."""
    return [given] if isinstance(given, str | int | float | os.PathLike) else given


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
