"""Lists the mounts that a study compares."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polecast.core.errors import PolecastError
from polecast.core.files.validation import validate
from polecast.core.names import as_list, match_name
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Camera, Lidar, Sensor, lidar_presets
from polecast.scenarios.units import Unit

MAX_MOUNTS = 20_000
VARIED = ("height_m", "pitch_deg", "yaw_deg", "model")
_GENERIC_MODELS = ("custom", "uniform", "solid-state")


@dataclass(frozen=True)
class Mount:
    """One sensor on one unit, at a particular height and orientation."""

    unit: Unit
    sensor: Sensor

    @property
    def model(self) -> str:
        return "camera" if isinstance(self.sensor, Camera) else self.sensor.model or "custom"

    @property
    def counted(self) -> str:
        return "pixel" if isinstance(self.sensor, Camera) else "return"

    def label(self, among: Sequence["Mount"] = ()) -> str:
        """Describe the height, the pitch, and whatever else differs from the mounts `among`."""
        text = f"{self.sensor.height_m:g} m high, pitched {self.sensor.pitch_deg:g}°"
        if any(other.sensor.yaw_deg != self.sensor.yaw_deg for other in among):
            text += f", yaw {self.sensor.yaw_deg:g}°"
        if any(other.model != self.model for other in among):
            text += f", {Path(self.model).name}"
        return text

    def varied(self, **changes: Any) -> "Mount":
        """Return a copy with these settings of the sensor changed."""
        settings = self.sensor.model_dump(exclude_none=True)
        if "model" in changes and isinstance(self.sensor, Camera):
            raise PolecastError("--model names LiDARs. Change a camera's lens with --set.")
        new = None
        if changes.get("model", self.model) != self.model:
            new = validate(Lidar, {"height_m": 1, "model": changes["model"]}, "mount")
        if new and new.model != self.model:  # a name has many spellings
            # The old model's settings are dropped. A step or a sector set on a real model stays.
            dropped = {"elevations_deg", "beams", "vertical_fov_deg", "firing_times", "rays_per_s"}
            was_generic = self.model in _GENERIC_MODELS and not Path(changes["model"]).suffix
            if was_generic or new.resolve_model().pattern:
                dropped |= {"azimuth_step_deg"}
            preset = lidar_presets().get(new.model or "", {})
            is_wider = settings.get("horizontal_fov_deg", 0) > preset.get("horizontal_fov_deg", 360)
            if self.model == "solid-state" or is_wider:
                dropped |= {"horizontal_fov_deg"}
            settings = {key: value for key, value in settings.items() if key not in dropped}
        sensor = validate(type(self.sensor), settings | changes, "mount")
        sensors = tuple(
            sensor if other.name == sensor.name else other for other in self.unit.sensors
        )
        return Mount(self.unit.model_copy(update={"sensors": sensors}), sensor)


def base_mount(scenario: Scenario, name: str | None) -> Mount:
    """Return the sensor to vary: `unit/sensor`, a unit's first, or by default the first."""
    by_name: dict[str, Mount] = {}
    for unit, sensor in scenario.mounts():
        if isinstance(sensor, Lidar) and sensor.measured:
            raise PolecastError(
                "a digital twin's background was measured from one mount, so no other can be "
                "studied."
            )
        by_name[f"{unit.name}/{sensor.name}"] = Mount(unit, sensor)
        by_name.setdefault(unit.name, Mount(unit, sensor))
    return (
        next(iter(by_name.values()))
        if name is None
        else by_name[match_name(name, by_name, "sensor")]
    )


def mount_combinations(
    base: Mount, axes: Sequence[Sequence[Any] | None], listed: Sequence[Sequence[Any]] | None = None
) -> list[Mount]:
    """Return a mount for every combination of the axes, which are in the order of `VARIED`.

    An axis of None keeps the base's value. Each item of `listed` gives the first two or more of
    those values, in place of their axes.
    """
    axes = [as_list(values) for values in axes]
    for key, values in zip(VARIED, axes, strict=True):
        if values is not None and not len(values):
            raise PolecastError(f"{key}: there are no values to try. Give at least one.")
    if listed is not None and not (
        len(listed) and all(2 <= len(start) <= len(VARIED) for start in listed)
    ):
        raise PolecastError("a mount needs a height and a pitch, and may have a yaw and a model.")
    if listed is not None and (axes[0] is not None or axes[1] is not None):
        raise PolecastError("give either --mount, or --height and --pitch, and not both.")
    options = [[None] if values is None else list(values) for values in axes]
    rows = (
        (*start, *rest)
        for start in listed or [()]
        for rest in itertools.product(*options[len(start) :])
    )
    chosen = list(itertools.islice(rows, MAX_MOUNTS + 1))
    require_few_enough(len(chosen))
    mounts = (
        base.varied(**{k: v for k, v in zip(VARIED, row, strict=True) if v is not None})
        for row in chosen
    )
    return list(dict.fromkeys(mounts))


def require_few_enough(count: int) -> None:
    """Raise an error if a study would have more than `MAX_MOUNTS` mounts."""
    if count > MAX_MOUNTS:
        raise PolecastError(f"that makes over {MAX_MOUNTS:,} mounts. Use larger steps.")
