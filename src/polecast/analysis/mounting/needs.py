"""Parses a user's requirements, such as 95% of cars with 10 returns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.names import as_list, suggest

_DEFAULT_LEAST = {"return": 5, "pixel": 400}
_FILLER = {"of", "with", "at", "least", "all", "objects", "seen", "the", "visible", "px"}
_FILLER |= {word + end for word in ("return", "point", "pixel") for end in ("", "s")}


@dataclass(frozen=True)
class Need:
    """A requirement that a share of a class's sightings has at least `min_points` returns."""

    class_name: str | None  # None is every class together
    share: float
    min_points: int
    counted: str = "return"

    def covers(self, class_names: np.ndarray) -> np.ndarray:
        return (class_names == self.class_name) | (self.class_name is None)

    def is_met(self, share: float | np.ndarray) -> np.ndarray:
        return np.asarray(share) >= self.share - 1e-12

    @property
    def subject(self) -> str:
        plural = {None: "all objects", "bus": "buses"}.get(self.class_name, f"{self.class_name}s")
        return (
            f"{plural} with at least {self.min_points} {self.counted}{'s' * (self.min_points > 1)}"
        )

    def __str__(self) -> str:
        return f"{self.share * 100:g}% of {self.subject}"


def parse_needs(
    texts: str | Sequence[str], min_points: int | None, counted: str = "return"
) -> tuple[list[Need], int]:
    """Return the requirements, and the number of returns that makes an object seen.

    That number is `min_points` if it is given, and otherwise that of the first requirement.
    """
    if min_points is not None and min_points < 1:
        raise PolecastError(f"--min-points is {min_points}. Give 1 or more.")
    needs = [
        replace(_parse(text, min_points or _DEFAULT_LEAST[counted]), counted=counted)
        for text in as_list(texts)
    ]
    return needs, min_points or (needs[0].min_points if needs else _DEFAULT_LEAST[counted])


def _parse(text: str, min_points: int) -> Need:
    hint = "Write it as car:95%:10, or '95% of cars with 10 returns'."
    if re.search(r"\d,\d+\s*%", text):
        raise PolecastError(f"--require {text}: is ambiguous. Use a decimal point, as in 99.5%.")
    names = []
    for word in set(re.findall(r"[^\W\d]+", text.lower())) - _FILLER:
        name = next((c for c in CLASSES if word in (c, f"{c}s", f"{c}es")), None)
        if name is None:
            raise PolecastError(
                f"--require {text}: unknown class '{word}'. {suggest(word, CLASSES)}"
            )
        names.append(name)
    numbers = re.findall(r"(-?\d*\.?\d+)\s*(%?)", text)
    if len(names) > 1 or len(numbers) not in (1, 2):
        raise PolecastError(f"--require {text}: not understood. {hint}")
    numbers.sort(key=lambda number: not number[1])  # a percentage is the share wherever it stands
    share = float(numbers[0][0])
    share /= 100 if numbers[0][1] or share > 1 else 1
    count = float(numbers[1][0]) if len(numbers) == 2 else min_points
    if not 0 < share <= 1 or count < 1 or count % 1:
        raise PolecastError(
            f"--require {text}: needs a share up to 100% and a whole number of returns. {hint}"
        )
    return Need(names[0] if names else None, share, int(count))


def require_present(needs: Sequence[Need], class_names: np.ndarray) -> None:
    """Raise an error if a requirement names a class that has no sighting."""
    for need in needs:
        if not need.covers(class_names).any():
            raise PolecastError(
                f"--require names {need.class_name}, but the region holds only "
                f"{', '.join(np.unique(class_names))}. Add frames, or require another class."
            )
