"""The commands that study sensor placement: `sweep` and `place`."""

import math
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import polecast
from polecast.cli import common
from polecast.core.errors import PolecastError

if TYPE_CHECKING:
    from polecast.scenarios.schema import Scenario

_MOST_STEPS = 10_000


def _axis(what: str) -> Any:
    return typer.Option(
        metavar="FROM:TO:STEP", help=f"{what}. Give an inclusive range, or a list such as 4,6.5."
    )


Height = Annotated[str | None, _axis("Try these heights, in metres")]
Pitch = Annotated[str | None, _axis("Try these pitch angles, in degrees down")]
Yaw = Annotated[str | None, _axis("Try these yaw angles, in degrees left of +x")]
Models = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Try these LiDAR models, such as vlp16,vlp32c."),
]
Sensor = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Vary this unit or unit/sensor. Default: the first."),
]
Radius = Annotated[
    float,
    typer.Option(metavar="M", help="Give the default region of interest this radius, in metres."),
]
Outline = Annotated[
    str | None,
    typer.Option(
        metavar="X,Y,X,Y...",
        help="Give the region of interest as two opposite corners or an outline, in metres.",
    ),
]
MinPoints = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Count an object as seen from this many returns or pixels. Default: 5 or 400.",
    ),
]
Require = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NEED",
        help="Require this coverage, such as car:95%:10 for 95% of cars with 10 returns.",
    ),
]
Seed = Annotated[
    int | None,
    typer.Option(
        metavar="S", help="Use this random seed for the traffic. The site stays as it is."
    ),
]
Frames = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Use the first N frames of one seed. Default: sample until the answer is settled.",
    ),
]
Budget = Annotated[
    float,
    typer.Option(
        metavar="S", help="Start no round of traffic that would end after this many seconds."
    ),
]
Detector = Annotated[
    bool, typer.Option("--detector", help="Score the answer by the shipped detector's F1 too.")
]


def sweep(
    scenario: common.ScenarioArgument,
    out: common.OutFolder,
    height: Height = None,
    pitch: Pitch = None,
    yaw: Yaw = None,
    model: Models = None,
    mount: Annotated[
        list[str] | None,
        typer.Option(
            metavar="H/PITCH[/YAW[/MODEL]]",
            help="Try these mounts in place of ranges, such as 6/30,8/50.",
        ),
    ] = None,
    sensor: Sensor = None,
    frames: Frames = None,
    radius: Radius = 50.0,
    region: Outline = None,
    min_points: MinPoints = None,
    require: Require = None,
    seed: Seed = None,
    budget: Budget = 45.0,
    detector: Detector = False,
    workers: common.WorkerCount = None,
    scheduler: common.Scheduler = None,
    overrides: common.Overrides = None,
    overwrite: common.Overwrite = False,
) -> None:
    """Compare mounting heights and angles for a LiDAR or a camera."""
    with _workers_started(workers, scheduler), common.show_progress() as progress:
        table = polecast.sweep(
            _scenario(scenario, overrides, seed),
            out,
            **_axes(height, pitch, yaw, model),
            mounts=[text.split("/", 3) for text in _items(mount)] or None,
            sensor=sensor,
            frames=frames,
            radius_m=radius,
            region_m=common.parse_pairs(region, "--region"),
            min_points=min_points,
            require=require or (),
            budget_s=budget,
            detector=detector,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=progress,
        )
    print(*table.attrs["answer"], f"Wrote {out / 'report.html'} and sweep.csv.", sep="\n")


def place(
    scenario: common.ScenarioArgument,
    out: common.OutFolder,
    units: Annotated[
        int | None,
        typer.Option(
            "--units",
            "-k",
            metavar="K",
            help="Place this many units, or at most this many with --require.",
        ),
    ] = None,
    require: Require = None,
    pole: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,Y",
            help="Consider a pole at this position, in metres. Default: along the kerbs.",
        ),
    ] = None,
    poles: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Read candidate poles from this CSV, with columns x and y."
        ),
    ] = None,
    spacing: Annotated[
        float, typer.Option(metavar="M", help="Propose candidate poles this many metres apart.")
    ] = 10.0,
    height: Height = None,
    pitch: Pitch = None,
    yaw: Yaw = None,
    model: Models = None,
    sensor: Sensor = None,
    frames: Frames = None,
    radius: Radius = 50.0,
    region: Outline = None,
    min_points: MinPoints = None,
    seed: Seed = None,
    budget: Budget = 180.0,
    detector: Detector = False,
    workers: common.WorkerCount = None,
    scheduler: common.Scheduler = None,
    overrides: common.Overrides = None,
    overwrite: common.Overwrite = False,
) -> None:
    """Choose the poles with the best coverage, or the fewest that meet a requirement."""
    if pole and poles:
        raise PolecastError("give either --pole or --poles, and not both.")
    with _workers_started(workers, scheduler), common.show_progress() as progress:
        table = polecast.place(
            _scenario(scenario, overrides, seed),
            out,
            units=units,
            require=require or (),
            poles_m=poles
            or ([common.parse_numbers(text, "--pole") for text in pole] if pole else None),
            spacing_m=spacing,
            **_axes(height, pitch, yaw, model),
            sensor=sensor,
            frames=frames,
            radius_m=radius,
            region_m=common.parse_pairs(region, "--region"),
            min_points=min_points,
            budget_s=budget,
            detector=detector,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=progress,
        )
    names = "poles.geojson, " * ("latitude_deg" in table) + "place.csv and scenario.yaml"
    print(*table.attrs["answer"], f"Wrote {out / 'report.html'}, {names}.", sep="\n")


def _workers_started(workers: int | None, scheduler: str | None) -> AbstractContextManager[None]:
    from polecast.core.running.workers import started_early, tune_as_worker

    tune_as_worker()
    return started_early(workers, scheduler, "polecast.analysis.mounting.counting:warm_up")


def _scenario(source: str, assignments: list[str] | None, seed: int | None) -> "Scenario":
    """Load the scenario. Its seed would change the scenery too, so that keeps the one it had."""
    scenario = common.scenario_from(source, assignments)
    if seed is None:
        return scenario
    return polecast.load_scenario(scenario, {"site.scenery_seed": scenario.site_seed, "seed": seed})


def _items(texts: list[str] | None) -> list[str]:
    return [item.strip() for text in texts or () for item in text.split(",") if item.strip()]


def _axes(
    height: str | None, pitch: str | None, yaw: str | None, models: list[str] | None
) -> dict[str, Any]:
    return {
        "heights_m": parse_range(height, "--height"),
        "pitches_deg": parse_range(pitch, "--pitch"),
        "yaws_deg": parse_range(yaw, "--yaw"),
        "models": _items(models) or None,
    }


def parse_range(text: str | None, flag: str) -> list[float] | None:
    """`FROM:TO:STEP` with both ends, single values, or a list of either."""
    if text is None:
        return None
    values = []
    for item in text.split(","):
        numbers = common.parse_numbers(item.replace(":", ","), flag)
        start, end, step = (
            (*numbers, 1.0)[:3] if len(numbers) > 1 else (numbers[0], numbers[0], 1.0)
        )
        if len(numbers) > 3 or not (step > 0 and 0 <= (end - start) / step < _MOST_STEPS):
            raise PolecastError(
                f"{flag} {text}: an impossible range. Give FROM:TO:STEP, with FROM at most TO "
                f"and a step above 0 that makes under {_MOST_STEPS:,} values."
            )
        values += [
            round(start + k * step, 9) for k in range(math.ceil((end - start) / step - 1e-9))
        ] + [end]
    return values
