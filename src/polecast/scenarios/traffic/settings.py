"""A scenario's `traffic` section."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from polecast.core.validation import Strict
from polecast.scenarios.fields import XY, ClassName, File, Size

Count = Annotated[int, Field(ge=0, le=1000)]
Spread = Annotated[float, Field(ge=0, le=100)]
Flow = Annotated[float, Field(ge=0, le=50_000)]


class Sampler(Strict):
    objects: tuple[Count, Count] = (10, 40)
    choices: int = Field(4, ge=1, le=16)
    sizes_m: dict[ClassName, tuple[Size, tuple[Spread, Spread, Spread]]] = Field(
        default_factory=dict
    )

    @model_validator(mode="after")
    def _least_first(self) -> Self:
        if self.objects[0] > self.objects[1]:
            raise ValueError("`objects` is [least, most]. Put the smaller first.")
        return self


class Traffic(Strict):
    sumo: bool | None = None
    vehicles_per_hour: Flow = 2000
    cyclists_per_hour: Flow = 200
    pedestrians_per_hour: Flow = 600
    mix: dict[str, Annotated[float, Field(ge=0)]] | None = None
    warmup_s: float = Field(90, ge=0, le=3600)
    replay: File | None = None
    replay_format: str | None = None
    replay_start_s: float | None = None
    replay_offset_m: XY | None = None
    sampler: Sampler | None = None

    def files(self) -> list[Path]:
        return [self.replay] if self.replay else []

    @property
    def uses_sumo(self) -> bool:
        return self.sampler is None and (self.replay is None if self.sumo is None else self.sumo)
