"""A scenario's `traffic` section."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from polecast.core.files.validation import Strict
from polecast.core.names import as_list
from polecast.scenarios.fields import XY, ClassName, File, Size
from polecast.scenarios.traffic.sumo_config import is_config
from polecast.scenarios.traffic.sumo_files import demand_files

MOST_PER_HOUR = 50_000
Count = Annotated[int, Field(ge=0, le=1000)]
Spread = Annotated[float, Field(ge=0, le=100)]
Flow = Annotated[float, Field(ge=0, le=MOST_PER_HOUR)]
Counts = dict[str, dict[str, Flow]]  # by approach, and then by turn


def _counts_form(given: Any) -> str:
    return "<file>" if isinstance(given, str | Path) else "<counts>"


CountsOrFile = Annotated[
    Annotated[Counts, Tag("<counts>")] | Annotated[File, Tag("<file>")], Discriminator(_counts_form)
]
Files = Annotated[tuple[File, ...], BeforeValidator(as_list), Field(min_length=1)]


class SamplerSettings(Strict):
    objects: tuple[Count, Count] = (10, 40)
    choices: int = Field(4, ge=1, le=16)
    sizes_m: dict[ClassName, tuple[Size, tuple[Spread, Spread, Spread]]] = Field(
        default_factory=dict
    )
    arrangement: Literal["traffic"] | None = None

    @model_validator(mode="after")
    def _least_first(self) -> Self:
        if self.objects[0] > self.objects[1]:
            raise ValueError("`objects` is [least, most]. Put the smaller first.")
        for key in ("objects", "choices") if self.arrangement else ():
            if getattr(self, key) != SamplerSettings.model_fields[key].default:
                raise ValueError(
                    f"`{key}` does not apply to `arrangement: traffic`. Remove it, and set the "
                    "density with traffic.vehicles_per_hour and the other rates."
                )
        return self


class Traffic(Strict):
    sumo: bool | None = None
    vehicles_per_hour: Flow = 2000
    cyclists_per_hour: Flow = 200
    pedestrians_per_hour: Flow = 600
    mix: dict[str, Annotated[float, Field(ge=0)]] | None = None
    warmup_s: float = Field(90, ge=0, le=3600)
    turning_counts: CountsOrFile | None = None
    demand: Files | None = None
    demand_start_s: float | None = Field(None, ge=0, le=1e8)
    replay: File | None = None
    replay_format: str | None = None
    replay_start_s: float | None = None
    replay_offset_m: XY | None = None
    sampler: SamplerSettings | None = None
    pedestrian_groups: bool | None = None

    @model_validator(mode="after")
    def _one_demand(self) -> Self:
        given = [key for key in ("demand", "turning_counts") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError("give either `demand` or `turning_counts`, and not both.")
        if given and not self.uses_sumo:
            raise ValueError(f"`{given[0]}` needs SUMO. Remove `sampler` and `sumo: false`.")
        if self.pedestrian_groups and (self.demand or not self.uses_sumo):
            raise ValueError(
                "`pedestrian_groups` is for the traffic that SUMO generates. Remove it, or remove "
                "`demand`, `sampler`, `replay` and `sumo: false`."
            )
        if self.demand_start_s is not None and not self.demand:
            raise ValueError("`demand_start_s` needs `demand`. Add that, or remove this.")
        if self.demand and len(self.demand) > 1 and any(map(is_config, self.demand)):
            raise ValueError("`demand` is one .sumocfg, or else route files. Keep one kind.")
        return self

    def files(self) -> list[Path]:
        given = [path for path in (self.replay, self.turning_counts) if isinstance(path, Path)]
        return given + demand_files(self.demand or ())

    @property
    def has_own_demand(self) -> bool:
        return self.demand is not None or self.turning_counts is not None

    @property
    def uses_sumo(self) -> bool:
        by_default = self.replay is None or self.has_own_demand
        return self.sampler is None and (by_default if self.sumo is None else self.sumo)
