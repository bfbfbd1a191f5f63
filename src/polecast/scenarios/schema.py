"""The scenario file, format 1. docs/scenarios.md explains every key."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Discriminator,
    Field,
    PrivateAttr,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from polecast.core.errors import PolecastError
from polecast.core.files.validation import Strict, refuse_newer
from polecast.core.names import find_name, suggest
from polecast.scenarios.fields import (
    XY,
    ClassName,
    File,
    LatLon,
    Name,
    Size,
    XYOrXYZ,
    existing_file,
    one_of,
)
from polecast.scenarios.materials import Material
from polecast.scenarios.sensors import Camera, Lidar, Sensor, lidar_presets
from polecast.scenarios.shapes.catalogue import RESERVED_NAMES, SHAPES
from polecast.scenarios.traffic.settings import Traffic
from polecast.scenarios.units import Unit, Vehicle, require_distinct

FORMAT_VERSION = 1
MAX_DURATION_S = 86_400
LAYOUTS = (
    "flat",
    "crossroads",
    "t-junction",
    "roundabout",
    "highway",
    "campus",
    "straight",
    "random",
)

UpAxis = Annotated[str, one_of(["y", "z"], "up axis")]


class SiteMesh(Strict):
    path: File
    up: UpAxis | None = None
    scale: float = Field(1, gt=0, le=1e6)
    yaw_deg: float = 0
    position_m: XYOrXYZ = (0, 0, 0)
    material: Annotated[str, one_of([m.name.lower() for m in Material], "material")] | None = None


class GeneratedTerrain(Strict):
    slope_percent: float = Field(0, ge=-40, le=40)
    uphill_deg: float = Field(0, ge=-360, le=360)
    camber_percent: float = Field(0, ge=-10, le=10)


def _terrain_tag(given: Any) -> str:
    if isinstance(given, dict | GeneratedTerrain):
        return "<generated>"
    return "<raster>" if Path(str(given)).suffix else "<name>"


Terrain = Annotated[
    Annotated[str, one_of(["flat", "network", "meshes"], "terrain"), Tag("<name>")]
    | Annotated[File, Tag("<raster>")]
    | Annotated[GeneratedTerrain, Tag("<generated>")],
    Discriminator(_terrain_tag),
]


class Site(Strict):
    layout: Annotated[str, one_of(LAYOUTS, "layout")] | None = None
    network: File | None = None
    origin_deg: LatLon | None = None
    terrain: Terrain | None = None
    centre_m: XY | None = None
    drive_on: Annotated[str, one_of(["left", "right"], "side")] | None = None
    radius_m: float = Field(200, ge=20, le=2000)
    meshes: tuple[SiteMesh, ...] = ()
    ground: bool = True
    scenery: bool | None = None
    scenery_seed: int | None = Field(None, ge=0, lt=2**63)
    poles: int | None = Field(None, ge=1, le=16)
    variety: Literal["wide"] | None = None
    parked_cars: bool = True
    keep_clear_m: tuple[XY, ...] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _one_road(self) -> Self:
        if self.layout and self.network:
            raise ValueError("give either `layout` or `network`, and not both.")
        for key in ("poles", "variety"):
            if getattr(self, key) and not self.is_random:
                raise ValueError(f"`{key}` needs `layout: random`. Set that, or remove `{key}`.")
        if self.terrain == "network" and not self.network:
            raise ValueError("`terrain: network` takes its heights from `network`. Give one.")
        if self.terrain == "meshes" and not self.meshes:
            raise ValueError("`terrain: meshes` takes its heights from `meshes`. Give one.")
        return self

    @property
    def is_flat(self) -> bool:
        return self.terrain == "flat" or (self.terrain is None and not self.is_random)

    @property
    def is_random(self) -> bool:
        return self.layout == "random"

    @property
    def has_wide_variety(self) -> bool:
        return self.variety == "wide"

    def files(self) -> list[Path]:
        paths = [self.network, self.terrain, *(mesh.path for mesh in self.meshes)]
        return [path for path in paths if isinstance(path, Path)]

    @property
    def has_road(self) -> bool:
        return self.network is not None or self.layout not in (None, "flat")


class UserShape(Strict):
    path: File
    class_name: ClassName = Field("other", alias="class")
    size_m: Size | None = None
    up: UpAxis | None = None
    forward: Literal["x", "-x", "y", "-y"] = "x"


class Actor(Strict):
    class_name: ClassName | None = Field(None, alias="class")
    shape: str | None = None
    size_m: Size | None = None
    position_m: XYOrXYZ | None = None
    yaw_deg: float | None = None
    waypoints_m: tuple[XYOrXYZ, ...] | None = Field(None, min_length=2)
    speed_mps: float = Field(0, ge=-200, le=200)
    start_s: float = Field(0, ge=-MAX_DURATION_S, le=MAX_DURATION_S)

    @model_validator(mode="after")
    def _position_or_waypoints(self) -> Self:
        if self.class_name is None and self.shape is None:
            raise ValueError("give a `class`, a `shape`, or both.")
        if (self.position_m is None) == (self.waypoints_m is None):
            raise ValueError("give either `position_m` or `waypoints_m`, and not both.")
        if self.waypoints_m:
            if self.speed_mps <= 0:
                raise ValueError("`waypoints_m` needs a `speed_mps` above 0.")
            if self.yaw_deg is not None:
                raise ValueError("`waypoints_m` sets the heading. Remove `yaw_deg`.")
            if len({len(point) for point in self.waypoints_m}) > 1:
                raise ValueError("give a height to every one of `waypoints_m`, or to none.")
            if any(a[:2] == b[:2] for a, b in itertools.pairwise(self.waypoints_m)):
                raise ValueError("`waypoints_m` repeats a point. Remove the repeat.")
        return self


class Weather(Strict):
    rain_mm_per_h: float = Field(0, ge=0, le=300)
    fog_visibility_m: float | None = Field(None, ge=5)
    sunshine: bool = True
    time_of_day: Literal["day", "dusk", "night"] | None = None
    sun_elevation_deg: float = Field(48, ge=3, le=90)
    sun_azimuth_deg: float = Field(-60, ge=-360, le=360)


@dataclasses.dataclass(frozen=True)
class SourceFile:
    """The file that a scenario was loaded from. Scenarios are equal whatever their files are."""

    path: Path | None = dataclasses.field(default=None, compare=False)


class Scenario(Strict):
    """A validated scenario, which `load_scenario` returns.

    Attributes:
        format_version: The version of the scenario format.
        seed: The seed of all random streams: scenery, traffic, sizes and noise.
        duration_s: The length of the run, in seconds.
        rate_hz: The frames per second of all LiDARs.
        site: The static world: roads, terrain and scenery.
        shapes: The user's meshes for road users, by name.
        traffic: The settings of simulated, replayed or sampled traffic.
        actors: The scripted road users.
        weather: Rain, fog and sunlight.
        units: The roadside units, each with its sensors. A random site draws them if none is given.
        vehicles: The connected vehicles, each with its LiDARs.
    """

    format_version: int = Field(FORMAT_VERSION, ge=1)
    seed: int = Field(0, ge=0, lt=2**63)
    duration_s: float = Field(10, gt=0, le=MAX_DURATION_S)
    rate_hz: float = Field(10, ge=0.01, le=1000)
    site: Site = Site()
    shapes: dict[Name, UserShape] = Field(default_factory=dict)
    traffic: Traffic = Traffic()
    actors: tuple[Actor, ...] = Field((), max_length=10_000)
    weather: Weather = Weather()
    units: tuple[Unit, ...] = ()
    vehicles: tuple[Vehicle, ...] = ()
    _source: SourceFile = PrivateAttr(SourceFile())

    @model_validator(mode="before")
    @classmethod
    def _readable_version(cls, data: Any) -> Any:
        if isinstance(data, dict):
            refuse_newer(data.get("format_version"), FORMAT_VERSION)
        return data

    @field_validator("shapes")
    @classmethod
    def _new_names(cls, shapes: dict[str, UserShape]) -> dict[str, UserShape]:
        for name in shapes:
            if find_name(name, RESERVED_NAMES):
                raise ValueError(f"'{name}' is a built-in shape. Choose another name.")
        return shapes

    @field_validator("traffic")
    @classmethod
    def _known_mix(cls, traffic: Traffic, info: ValidationInfo) -> Traffic:
        if traffic.mix is None or "shapes" not in info.data:
            return traffic
        mix = {shape_name(name, info.data["shapes"], "mix"): w for name, w in traffic.mix.items()}
        return traffic.model_copy(update={"mix": mix})

    @field_validator("actors")
    @classmethod
    def _known_shapes(cls, actors: tuple[Actor, ...], info: ValidationInfo) -> tuple[Actor, ...]:
        def resolve(k: int, shape: str | None) -> str | None:
            if shape is None or "shapes" not in info.data:
                return shape
            if Path(shape).suffix and shape not in info.data["shapes"]:
                return str(existing_file(Path(shape), info))
            return shape_name(shape, info.data["shapes"], f"{k}.shape")

        return tuple(
            a.model_copy(update={"shape": resolve(k, a.shape)}) for k, a in enumerate(actors)
        )

    @field_validator("units")
    @classmethod
    def _distinct_units(cls, units: tuple[Unit, ...], info: ValidationInfo) -> tuple[Unit, ...]:
        if not units and "site" in info.data and not info.data["site"].is_random:
            raise ValueError("this key is missing or empty. Add at least one unit.")
        require_distinct([unit.name for unit in units], "units")
        return units

    @model_validator(mode="after")
    def _no_terrain_with_twin(self) -> Self:
        if not self.site.is_flat and any(sensor.measured for _, sensor in self.lidars()):
            raise ValueError("a `measured` sensor has its own ground. Remove site.terrain.")
        return self

    @model_validator(mode="after")
    def _vehicle_hosts_exist(self) -> Self:
        require_distinct(
            [one.name for one in self.units] + [one.name for one in self.vehicles],
            "units or vehicles",
        )
        for vehicle in self.vehicles:
            if vehicle.actor is not None and vehicle.actor >= len(self.actors):
                raise ValueError(
                    f"vehicles: '{vehicle.name}' rides on actor {vehicle.actor}, but `actors` has "
                    f"only {len(self.actors)}, counted from 0."
                )
        return self

    @model_validator(mode="after")
    def _demand_has_roads(self) -> Self:
        if self.traffic.has_own_demand and not self.site.has_road:
            raise ValueError("traffic.demand and turning_counts need roads. Give site.network.")
        return self

    @property
    def site_seed(self) -> int:
        """The seed of the scenery, and of everything else on a random site."""
        return self.seed if self.site.scenery_seed is None else self.site.scenery_seed

    def frame_count(self, requested: int | None = None) -> int:
        """Return the number of frames: as many as requested, or else the whole duration."""
        if requested is None:
            return max(1, math.ceil(self.duration_s * self.rate_hz - 1e-6))
        limit = math.ceil(MAX_DURATION_S * self.rate_hz)
        if not 1 <= requested <= limit:
            raise PolecastError(
                f"frames is {requested}. Give 1 to {limit:,}, which is a day; for more, add seeds."
            )
        return requested

    def rate_of(self, sensor: Sensor | None) -> float:
        """Return a sensor's frame rate in Hz. Only a camera can differ from the scenario."""
        return (sensor.rate_hz if isinstance(sensor, Camera) else None) or self.rate_hz

    def frames_of(self, sensor: Sensor, count: int) -> int:
        """Return how many frames a sensor takes during `count` frames of the scenario."""
        return math.ceil(count * self.rate_of(sensor) / self.rate_hz - 1e-6)

    def frame_time_ns(self, index: int, sensor: Sensor | None = None) -> int:
        return round(index * 1e9 / self.rate_of(sensor))

    def shape_files(self) -> list[str]:
        """The mesh files that actors give as their shape."""
        named = {None, *SHAPES, *self.shapes}
        return sorted({str(actor.shape) for actor in self.actors if actor.shape not in named})

    def mounts(self) -> list[tuple[Unit, Sensor]]:
        """Return each roadside sensor with its unit."""
        return [(unit, sensor) for unit in self.units for sensor in unit.sensors]

    def sensors(self) -> list[tuple[Unit | Vehicle, Sensor]]:
        """Return the roadside sensors and then the vehicles' sensors, each with its carrier."""
        return [*self.mounts(), *((one, sensor) for one in self.vehicles for sensor in one.sensors)]

    def lidars(self) -> list[tuple[Unit, Lidar]]:
        """Return each roadside LiDAR with its unit."""
        return [(unit, sensor) for unit in self.units for sensor in unit.lidars]

    def files(self) -> list[Path]:
        """Every file that the scenario reads."""
        paths = [*self.site.files(), *self.traffic.files(), *(s.measured for _, s in self.lidars())]
        paths += [s.path for s in self.shapes.values()]
        paths += map(Path, self.shape_files())
        lidars = [s for _, s in self.sensors() if isinstance(s, Lidar)]
        paths += [Path(s.model) for s in lidars if s.model and s.model not in lidar_presets()]
        paths += [s.firing_times for s in lidars]
        return [path for path in paths if path is not None]

    def to_data(self) -> dict[str, Any]:
        """Plain data with every default filled in, which `load_scenario` takes back."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def shape_name(name: str, user_shapes: Iterable[str], field: str) -> str:
    """Return the exact name of a built-in or user shape. `field` names the key in errors."""
    names = [*user_shapes, *(name for name in SHAPES if not find_name(name, user_shapes))]
    found = find_name(name, names)
    if found is None:
        raise ValueError(f"{field}: unknown shape '{name}'. {suggest(name, names)}")
    return found
