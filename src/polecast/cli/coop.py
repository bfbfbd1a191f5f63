"""coop."""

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
    model: Annotated[Path, typer.Option(metavar="DIR", help="A model from `train --sharing`.")],
    out: common.OutFolder,
    mode: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="i2i, v2i, v2v. Default: all that the data has."),
    ] = None,
    fusion: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="none, late, early, max, attention, transformer."),
    ] = None,
    compression: Annotated[
        int, typer.Option(metavar="8|32|64", help="How much features are shrunk.")
    ] = 32,
    link: Annotated[
        str, typer.Option(metavar="NAME", help="wifi or ideal: latency by size.")
    ] = "wifi",
    delay: Annotated[float, _seconds("Added to every message's latency.")] = 0.0,
    jitter: Annotated[float, _seconds("The mean of a further, random wait.")] = 0.005,
    loss: Annotated[float, typer.Option(metavar="X", help="The share of messages lost.")] = 0.0,
    link_range: Annotated[
        float, typer.Option(metavar="M", help="How far the link reaches.")
    ] = 300.0,
    pose_error: Annotated[
        str, typer.Option(metavar="M,DEG", help="Deviations of each agent's pose.")
    ] = "0,0",
    compute: Annotated[
        float, _seconds("An agent's time for a frame on the simulated clock.")
    ] = 0.06,
    window: Annotated[float, _seconds("The age of the oldest message worth fusing.")] = 0.3,
    delays: Annotated[
        str, typer.Option(metavar="S,S", help="For the plot against delay; '' for none.")
    ] = "0.1,0.2,0.4",
    live: Annotated[
        bool, typer.Option("--live", help="Run the online agents as processes on a rosbridge.")
    ] = False,
    align: Annotated[
        bool, typer.Option("--align", help="First correct the agents' positions by their clouds.")
    ] = False,
    classes: Classes = None,
    min_points: MinPoints = 5,
    frames: common.FirstFrames = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The link's seed.")] = 0,
    device: Device = "cpu",
    overwrite: common.Overwrite = False,
) -> None:
    """Measure what sharing between units gains, offline and under real delay."""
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
