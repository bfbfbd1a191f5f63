"""The command `train-camera`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import polecast
from polecast.cli import common
from polecast.cli.learning import Device, Seed, Steps


def train_camera(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Train on these datasets of pictures and boxes."),
    ],
    out: common.OutFolder,
    preset: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Choose the network: small for a CPU, or large with --base."
        ),
    ] = "small",
    base: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Start the large preset from this Stable Diffusion 1.5 folder, in safetensors.",
        ),
    ] = None,
    steps: Steps = 8000,
    seed: Seed = 0,
    device: Device = "cpu",
) -> None:
    """Train a diffusion model that paints cameras' pictures. Run it again to resume."""
    with common.show_progress() as progress:
        polecast.train_camera(
            folders,
            out,
            preset=preset,
            base=base,
            steps=steps,
            seed=seed,
            device=device,
            progress=progress,
        )
    print(f"Wrote {out}. Next: polecast generate SCENARIO --camera-model {shlex.quote(str(out))}")
