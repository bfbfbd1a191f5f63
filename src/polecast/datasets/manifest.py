"""`dataset.json`: what a dataset holds and where it came from."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.files.text import read_json
from polecast.core.files.validation import refuse_newer, validate
from polecast.core.names import folder_name

# Format 2 adds fisheye cameras, which a reader of format 1 would take for pinholes. A dataset
# without one is still written as format 1.
FORMAT_VERSION = FISHEYE_FORMAT_VERSION = 2
MANIFEST_NAME = "dataset.json"
# Longer than the longest scenario, so that sequences never share a stamp.
SEQUENCE_SPACING_NS = 10**14


FolderName = Annotated[str, AfterValidator(folder_name)]
Row = Annotated[list[float], Field(min_length=4, max_length=4)]
Matrix = Annotated[list[Row], Field(min_length=4, max_length=4)]


def _with_normal(plane: list[float]) -> list[float]:
    if not any(plane[:3]):
        raise ValueError("its first three numbers are the direction up, and cannot all be 0")
    return plane


Plane = Annotated[Row, AfterValidator(_with_normal)]


class SensorInfo(BaseModel):
    """One sensor, whose frames are in the folder `<unit>/<name>`."""

    unit: FolderName
    name: FolderName
    type: Literal["lidar", "camera"] = "lidar"
    # None where unknown. A frame's own pose, if it has one, takes precedence.
    world_from_sensor: Matrix | None = None
    on_vehicle: bool | None = None
    rate_hz: float | None = None
    range_m: tuple[float, float] | None = None
    intensity_max: float | None = None  # the source's value that became intensity 1
    # An outline of x, y, outside which objects have no labels. `regions.py` puts it on the ground.
    labelled_region_m: list[tuple[float, float]] | None = None
    labelled_region_frame: Literal["sensor", "level"] | None = None  # None is the sensor's
    # In the sensor's frame: ax + by + cz + d is the height above the ground; where rays start.
    ground_plane: Plane | None = None
    origin_m: list[float] | None = None
    # Of those three: given, estimated or unknown. A `local` pose has its own unit for a world.
    basis: dict[str, str] = Field(default_factory=dict)
    # Cameras only.
    width: int | None = None
    height: int | None = None
    K: list[list[float]] | None = None
    distortion: list[float] | None = None
    lens_model: Literal["pinhole", "fisheye"] | None = None  # None is a pinhole
    image_circle_deg: float | None = None
    correction: Matrix | None = None  # from `calibrate`: the true camera in the given one's frame

    @property
    def key(self) -> str:
        return f"{self.unit}/{self.name}"

    @property
    def has_local_pose(self) -> bool:
        return self.basis.get("world_from_sensor") == "local"


class SequenceInfo(BaseModel):
    """One unbroken stretch of time: every stamp from its start up to the next one's."""

    name: str
    start_ns: int = 0
    seed: int | None = None
    stamp_shift_ns: int = 0  # added to the source's stamps, where sequences would overlap


class GeoreferenceInfo(BaseModel):
    """The world's x and y are this projection's coordinates plus the offset."""

    projection: str  # a PROJ string
    offset_m: tuple[float, float]


class Manifest(BaseModel):
    format_version: int = 1
    origin: dict[str, Any] = Field(default_factory=dict)
    scenario: dict[str, Any] | None = None
    georeference: GeoreferenceInfo | None = None
    classes: tuple[str, ...] = CLASSES
    sensors: list[SensorInfo]
    sequences: list[SequenceInfo] = Field(default=[SequenceInfo(name="0")], min_length=1)

    def sensor(self, key: str) -> SensorInfo:
        return next(info for info in self.sensors if info.key == key)

    def version_of(self, program: str) -> str | None:
        """Return the version of a program that made the data, if `origin` names it."""
        versions = self.origin.get("versions")
        return versions.get(program) if isinstance(versions, dict) else None

    def to_json(self) -> str:
        data = self.model_dump(mode="json", exclude_none=True)
        if any(info.lens_model == "fisheye" for info in self.sensors):
            data["format_version"] = max(self.format_version, FISHEYE_FORMAT_VERSION)
        text = json.dumps(data, indent=2, ensure_ascii=False)
        # Rows of numbers stay on one line, so that a matrix reads as one.
        return re.sub(r"\[\n[-+\deE.,\s]+\]", lambda m: json.dumps(json.loads(m[0])), text) + "\n"


def read_manifest(root: Path) -> Manifest:
    path = root / MANIFEST_NAME
    if not path.is_file():
        problem = f"has no {MANIFEST_NAME}" if root.is_dir() else "is not a folder"
        raise PolecastError(f"{root} {problem}. Give the folder of a polecast dataset.")
    data = read_json(path)
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int) or version < 1:
        raise PolecastError(f"{path}: has no format_version, so it is not a polecast dataset.")
    refuse_newer(version, FORMAT_VERSION, path)
    return validate(Manifest, data, path)
