"""The commands that create and show simulated data: `init`, `generate` and `view`."""

import shlex
import time
from pathlib import Path
from typing import Annotated

import typer

import polecast
from polecast.cli import common
from polecast.core.errors import PolecastError
from polecast.core.names import counted, find_name


def init(
    source: Annotated[
        str,
        typer.Argument(
            metavar="[SCENARIO]", help="Start from this built-in scenario or road file."
        ),
    ] = "crossroads",
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="Write this file. Default: scenario.yaml."
        ),
    ] = None,
) -> None:
    """Write a commented scenario file to edit."""
    if out is None and Path(source).suffix.lower() in (".yaml", ".yml"):
        source, out = "crossroads", Path(source)  # `polecast init mine.yaml` names the output
    path = polecast.init_scenario(source, out or "scenario.yaml")
    name = shlex.quote(str(path))
    print(f"Wrote {path}. See its plan: polecast view {name} -o plan.html")
    print(f"Edit it, then run: polecast generate {name} -o data")


def generate(
    scenario: common.ScenarioArgument,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="DIR",
            help="Write the dataset into this folder. Default: out/SCENARIO.",
        ),
    ] = None,
    frames: common.Frames = None,
    seed: Annotated[
        list[str] | None,
        typer.Option(
            metavar="S",
            help="Use this random seed. Several (1,2,5 or 1:20) give one sequence each.",
        ),
    ] = None,
    workers: common.WorkerCount = None,
    scheduler: common.Scheduler = None,
    overrides: common.Overrides = None,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite", help="Replace a generated dataset in the folder. Other files stay."
        ),
    ] = False,
    camera_model: Annotated[
        Path | None,
        typer.Option(
            metavar="MODEL", help="Paint the pictures with this model from `train-camera`."
        ),
    ] = None,
    device: Annotated[
        str, typer.Option(metavar="NAME", help="Run the camera model on this device: cpu or cuda.")
    ] = "cpu",
) -> None:
    """Simulate a scenario into a labelled dataset. Run it again to resume."""
    from polecast.core.running.workers import started_early, tune_as_worker

    started_s = time.monotonic()
    if camera_model is None:  # the model runs here, on every core
        tune_as_worker()
    out = out or Path("out", Path(scenario).name.split(".")[0])
    with (
        started_early(workers, scheduler, "polecast.factory.tasks:warm_up"),
        common.show_progress() as progress,
    ):
        dataset = polecast.generate(
            common.scenario_from(scenario, overrides),
            out,
            frames=frames,
            seed=common.parse_seeds(seed),
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            camera_model=camera_model,
            device=device,
            progress=progress,
        )
    held = [f"{counted(len(dataset), 'pair')} from {', '.join(dataset.sensors)}"] * bool(
        len(dataset)
    )
    held += [
        f"{counted(len(dataset.pictures), 'picture')} from {', '.join(dataset.cameras)}"
    ] * bool(dataset.cameras)
    print(
        f"{out} holds {' and '.join(held)} "
        f"({time.monotonic() - started_s:.1f} s). See them: polecast view {shlex.quote(str(out))}"
    )


def _is_scenario(path: Path) -> bool:
    from polecast.scenarios.load import built_in_names

    if path.exists():
        return path.is_file() and path.name != "dataset.json"
    return bool(path.suffix or find_name(str(path), built_in_names()))


def view(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR|SCENARIO", help="Draw this dataset folder or scenario.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE",
            help="Write this file: a .png, a dataset's .gif or .webp, or a scenario's .html. "
            "Default: NAME.png.",
        ),
    ] = None,
    frame: Annotated[
        int, typer.Option(metavar="N", help="Start at the instant with this number.")
    ] = 0,
    frames: Annotated[
        int | None, typer.Option(metavar="N", help="Animate this many instants. Default: 100.")
    ] = None,
    sensor: common.OneSensor = None,
    sequence: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use only this sequence.")
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option(metavar="M", help="Show this many metres from the centre to the edge."),
    ] = None,
    window: Annotated[
        bool, typer.Option("--window", help="Open an Open3D window instead.")
    ] = False,
    overwrite: common.Overwrite = False,
    overrides: common.Overrides = None,
) -> None:
    """Draw a dataset with its boxes, or the plan of a scenario's site."""
    if _is_scenario(folder):
        if frame or frames or sensor or sequence or window:
            raise PolecastError(
                f"{folder} is a scenario. --frame, --frames, --sensor, --sequence and --window are "
                "for the dataset that `polecast generate` makes from it."
            )
        with common.show_progress() as progress:
            path = polecast.view_site(
                common.scenario_from(str(folder), overrides),
                out or f"{folder.name.split('.')[0]}.png",
                radius_m=radius,
                overwrite=overwrite,
                progress=progress,
            )
        print(f"Wrote {path}")
        return
    if overrides:
        raise PolecastError(f"--set changes a scenario, but {folder} is not one.")
    dataset = polecast.open_dataset(folder).select(sensor, sequence=sequence)
    if window:
        polecast.view_window(dataset, frame=frame, on_frame=lambda text: print(text, flush=True))
        return
    with common.show_progress() as progress:
        path = polecast.view(
            dataset,
            out or f"{folder if folder.name not in ('', '..') else folder.resolve()}.png",
            frame=frame,
            frames=frames,
            radius_m=radius,
            overwrite=overwrite,
            progress=progress,
        )
    print(f"Wrote {path}")
