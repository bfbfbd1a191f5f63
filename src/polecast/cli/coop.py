"""The command for cooperative perception: `coop`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import polecast
from polecast.cli import common
from polecast.cli.learning import Classes, Device, MinPoints
from polecast.core.optional import require


def _seconds(help: str) -> Any:
    return typer.Option(metavar="S", help=help)


def coop(
    folder: common.DatasetArgument,
    model: Annotated[
        Path, typer.Option(metavar="DIR", help="Use this model, which `train --sharing` wrote.")
    ],
    out: common.OutFolder,
    mode: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Evaluate these modes of cooperation: i2i, v2i, v2v (i is infrastructure, v is "
            "vehicle). Default: all that the data has.",
        ),
    ] = None,
    fusion: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Compare these fusion methods: none, late, early, max, attention, transformer.",
        ),
    ] = None,
    compression: Annotated[
        int, typer.Option(metavar="8|32|64", help="Compress the shared features by this factor.")
    ] = 32,
    link: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Use this model of latency by message size: wifi or ideal."
        ),
    ] = "wifi",
    delay: Annotated[float, _seconds("Add these seconds to every message's latency.")] = 0.0,
    jitter: Annotated[float, _seconds("Add a random delay with this mean, in seconds.")] = 0.005,
    loss: Annotated[
        float, typer.Option(metavar="X", help="Lose this share of the messages, from 0 to 1.")
    ] = 0.0,
    link_range: Annotated[
        float, typer.Option(metavar="M", help="Limit the communication range to this many metres.")
    ] = 300.0,
    pose_error: Annotated[
        str,
        typer.Option(
            metavar="M,DEG",
            help="Add noise to each agent's pose, with these standard deviations in metres and "
            "degrees.",
        ),
    ] = "0,0",
    compute: Annotated[
        float, _seconds("Assume that an agent needs these seconds to process a frame.")
    ] = 0.06,
    window: Annotated[
        float, _seconds("Fuse only messages that are at most this many seconds old.")
    ] = 0.3,
    delays: Annotated[
        str,
        typer.Option(
            metavar="S,S",
            help="Plot accuracy against these delays, in seconds. Give '' for no plot.",
        ),
    ] = "0.1,0.2,0.4",
    live: Annotated[
        bool, typer.Option("--live", help="Run the online agents as processes on a rosbridge.")
    ] = False,
    align: Annotated[
        bool,
        typer.Option(
            "--align", help="First correct the agents' positions by registering their point clouds."
        ),
    ] = False,
    classes: Classes = None,
    min_points: MinPoints = 5,
    frames: common.FirstFrames = None,
    seed: Annotated[
        int, typer.Option(metavar="S", help="Use this random seed for the communication link.")
    ] = 0,
    device: Device = "cpu",
    overwrite: common.Overwrite = False,
) -> None:
    """Evaluate cooperative perception, offline and with communication delay."""
    require("torch", "train")
    error_m, error_deg, *_ = *common.parse_numbers(pose_error, "--pose-error", 2), 0.0
    with common.show_progress() as progress:
        table = polecast.coop(
            common.dataset_from(folder, None, frames),
            model,
            out,
            modes=mode.split(",") if mode else None,
            fusions=fusion.split(",") if fusion else None,
            compression=compression,
            link=polecast.Link(link, delay, jitter, loss, link_range, error_m, error_deg, seed),
            compute_s=compute,
            window_s=window,
            delays_s=common.parse_numbers(delays, "--delays") if delays else (),
            live=live,
            align=align,
            classes=classes.split(",") if classes else None,
            min_points=min_points,
            device=device,
            overwrite=overwrite,
            progress=progress,
        )
    print(*table.attrs["answer"], f"Wrote {out / 'report.html'} and coop.csv.", sep="\n")
