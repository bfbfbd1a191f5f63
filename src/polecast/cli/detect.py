"""The command `detect`, for a dataset or for a live stream."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import polecast
from polecast.cli import bridge, common
from polecast.cli.learning import Device
from polecast.core.errors import PolecastError
from polecast.core.names import counted


class DetectCommand(TyperCommand):
    """Requires the dataset and the output folder, unless --connect takes their place."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if any(word.partition("=")[0] == "--connect" for word in args):
            for parameter in self.params:
                parameter.required &= parameter.name == "model"
        return super().parse_args(ctx, args)


def detect(
    model: Annotated[
        Path,
        typer.Argument(
            metavar="MODEL", help="Use this model: a folder that `train` wrote, or pretrained."
        ),
    ],
    folder: common.DatasetArgument,
    out: common.OutFolder,
    sensor: common.OneSensor = None,
    frames: common.FirstFrames = None,
    min_score: Annotated[
        float | None,
        typer.Option(metavar="X", help="Use this score threshold in place of the tuned ones."),
    ] = None,
    device: Device = "cpu",
    connect: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="In place of DIR and --out, take clouds from this rosbridge server, and publish "
            "tracked boxes and markers to it.",
        ),
    ] = None,
    topic: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="With --connect, take only this topic of clouds."),
    ] = None,
    profile: bridge.ProfileName = bridge.DEFAULT_PROFILE,
    message_package: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="With --connect, publish boxes as lgsvl_msgs, vision_msgs or "
            "autoware_perception_msgs. Default: by the profile.",
        ),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="With --connect, stop after these seconds.")
    ] = None,
) -> None:
    """Run a trained detector on a dataset, or live on a rosbridge's point clouds."""
    if connect is not None:
        for name, value in (("DIR", folder), ("--out", out), ("--sensor", sensor)):
            if value is not None:
                raise PolecastError(
                    f"{name} is for datasets, so leave out either it or --connect. To choose live "
                    "clouds, give --topic, and to store them, run `polecast record`."
                )
        counts = polecast.detect_live(
            model,
            connect,
            topics=topic or (),
            profile=profile,
            message_package=message_package,
            min_score=min_score,
            frames=frames,
            duration_s=duration,
            device=device,
        )
        for name, count in counts.items():
            print(f"Published boxes for {counted(count, 'cloud')} of {name}.")
        if not counts:
            print("No boxes were published.")
        return
    if topic or message_package or duration is not None or profile != bridge.DEFAULT_PROFILE:
        raise PolecastError("--topic, --profile, --message-package and --duration need --connect.")
    with common.show_progress() as progress:
        found = polecast.detect(
            model,
            common.dataset_from(folder, sensor, frames),
            out,
            min_score=min_score,
            device=device,
            progress=progress,
        )
    print(f"Wrote {counted(len(found) or len(found.pictures), 'frame')} of detections into {out}.")
