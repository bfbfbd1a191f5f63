"""Field types that the scenario's sections share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from polecast.core.classes import CLASSES, find_class
from polecast.core.names import find_name, folder_name, suggest


def one_of(choices: Iterable[str], what: str) -> BeforeValidator:
    """Return a validator that accepts loose spellings of a choice and gives the exact one."""
    names = list(choices)

    def check(value: Any) -> str:
        found = find_name(str(value), names)
        if found is None:
            raise ValueError(f"unknown {what} '{value}'. {suggest(str(value), names)}")
        return found

    return BeforeValidator(check)


def existing_file(path: Path, info: ValidationInfo) -> Path:
    """Relative paths start at the scenario file's folder. Windows separators are understood."""
    folder = Path((info.context or {}).get("folder", "."))
    for spelling in (path, Path(str(path).replace("\\", "/"))):
        if (folder / spelling.expanduser()).is_file():
            return (folder / spelling.expanduser()).resolve()
    raise ValueError(f"no such file: {folder / path}. Paths are relative to the scenario file.")


def _count(*allowed: int) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not isinstance(value, list | tuple) or len(value) not in allowed:
            counts = " or ".join(map(str, allowed))
            raise ValueError(f"expected {counts} numbers in [brackets], found {value!r}.")
        return value

    return check


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"expected [min, max], found {list(pair)}. Put the smaller first.")
    return pair


File = Annotated[Path, AfterValidator(existing_file)]
Name = Annotated[str, AfterValidator(folder_name)]
ClassName = Annotated[
    str, one_of(CLASSES, "class"), BeforeValidator(lambda name: find_class(str(name)) or name)
]
Coordinate = Annotated[float, Field(ge=-2e7, le=2e7)]
Length = Annotated[float, Field(ge=0.001, le=1000)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
Reach = Annotated[float, Field(ge=0, le=10_000)]
XY = Annotated[tuple[Coordinate, Coordinate], BeforeValidator(_count(2))]
LatLon = Annotated[
    tuple[Elevation, Annotated[float, Field(ge=-180, le=180)]], BeforeValidator(_count(2))
]
XYOrXYZ = Annotated[tuple[Coordinate, ...], BeforeValidator(_count(2, 3))]
Size = Annotated[tuple[Length, Length, Length], BeforeValidator(_count(3))]
RangeSpan = Annotated[tuple[Reach, Reach], BeforeValidator(_count(2)), AfterValidator(_ascending)]
ElevationSpan = Annotated[
    tuple[Elevation, Elevation], BeforeValidator(_count(2)), AfterValidator(_ascending)
]
