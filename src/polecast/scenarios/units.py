"""The scenario's roadside units and connected vehicles, which carry its sensors."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Discriminator,
    Field,
    PrivateAttr,
    Tag,
    field_validator,
    model_validator,
)

from polecast.core.files.validation import Strict
from polecast.core.geometry.lens import (
    MOUNT_FROM_CAMERA,
)
from polecast.core.names import normalise_name
from polecast.scenarios.fields import (
    XY,
    LatLon,
    Name,
)
from polecast.scenarios.sensors import Camera, Lidar, Sensor


def _sensor_tag(given: Any) -> str:
    keys = given if isinstance(given, dict) else {"type": getattr(given, "type", "")}
    kinds = [
        normalise_name(str(value))
        for key, value in keys.items()
        if normalise_name(str(key)) == "type"
    ]
    return "<camera>" if kinds and kinds[0].startswith("cam") else "<lidar>"


_Tagged = Annotated[
    Annotated[Lidar, Tag("<lidar>")] | Annotated[Camera, Tag("<camera>")],
    Discriminator(_sensor_tag),
]


class Unit(Strict):
    name: Name
    position_m: XY = (0, 0)
    position_deg: LatLon | None = None  # `load_scenario` turns it into position_m
    foot_z_m: float | None = Field(None, ge=-10_000, le=10_000)
    pole_height_m: float | None = Field(None, ge=0, le=1000)
    sensors: tuple[_Tagged, ...] = Field(min_length=1)
    _ground_z_m: float = PrivateAttr(0.0)  # `load_scenario` finds it

    @model_validator(mode="after")
    def _one_position(self) -> Self:
        if "position_m" not in self.model_fields_set and not self.position_deg:
            raise ValueError("position_m is missing. Add it, or a position_deg.")
        if "position_m" in self.model_fields_set and self.position_deg:
            raise ValueError("give either `position_m` or `position_deg`, and not both.")
        return self

    @model_validator(mode="after")
    def _distinct_sensors(self) -> Self:
        require_distinct([sensor.name for sensor in self.sensors], "sensors")
        return self

    @property
    def lidars(self) -> list[Lidar]:
        return [sensor for sensor in self.sensors if isinstance(sensor, Lidar)]

    @property
    def foot_m(self) -> np.ndarray:
        """(3,) the point in the world from which the sensors' heights count."""
        z_m = self._ground_z_m if self.foot_z_m is None else self.foot_z_m
        return np.array([*self.position_m, z_m], dtype=float)

    def standing_at(self, ground_z_m: float) -> "Unit":
        """Return a copy of the unit that stands on ground of this height."""
        unit = self.model_copy()
        unit._ground_z_m = ground_z_m
        return unit

    def world_from_sensor(self, sensor: Sensor) -> np.ndarray:
        pose = self.world_from_mount(sensor)
        return pose @ MOUNT_FROM_CAMERA if isinstance(sensor, Camera) else pose

    def world_from_mount(self, sensor: Sensor) -> np.ndarray:
        return sensor.pose(self.foot_m)


class Vehicle(Strict):
    """A connected vehicle. Its host is a car of the traffic, or the scripted actor `actor`."""

    name: Name
    actor: int | None = Field(None, ge=0)
    sensors: tuple[Lidar, ...] = Field(min_length=1)

    @field_validator("sensors", mode="before")
    @classmethod
    def _no_cameras(cls, sensors: Any) -> Any:
        given = sensors if isinstance(sensors, list | tuple) else ()
        if any(
            isinstance(s, dict) and normalise_name(str(s.get("type"))) == "camera" for s in given
        ):
            raise ValueError("a vehicle carries only LiDARs. Put cameras on a unit.")
        return sensors

    @model_validator(mode="after")
    def _plain_lidars(self) -> Self:
        require_distinct([sensor.name for sensor in self.sensors], "sensors")
        if any(s.measured or s.motion_during_sweep or s.type != "lidar" for s in self.sensors):
            raise ValueError(
                "a vehicle carries LiDARs, without `measured` or `motion_during_sweep`."
            )
        return self

    def world_from_sensor(self, sensor: Sensor) -> np.ndarray:
        """Return the sensor's pose when its host is at the origin and faces +x."""
        return sensor.pose((0, 0, 0))


def require_distinct(names: Sequence[str], what: str) -> None:
    """Names become folders, and some file systems ignore letter case."""
    folded = [name.casefold() for name in names]
    for name in names:
        if folded.count(name.casefold()) > 1:
            raise ValueError(f"two {what} are named '{name}'. Give each its own name.")
