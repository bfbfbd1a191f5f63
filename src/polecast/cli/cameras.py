"""calibrate and augment."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

import polecast
from polecast.cli import common
from polecast.core.errors import PolecastError
from polecast.core.names import counted


def _folder(help: str) -> Any:
    return typer.Option(metavar="DIR", help=help)


def calibrate(
    source: Annotated[
        Path,
        typer.Argument(metavar="CAMERA.json|DIR", help="A camera, or a dataset to open in a page."),
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FILE", help="The mended camera's JSON.")
    ],
    keypoints: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV with the columns x, y, z, u and v.")
    ] = None,
    sensor: Annotated[
        str | None, typer.Option(metavar="NAME", help="The dataset's camera. Default: the first.")
    ] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Saving also mends the dataset.")] = False,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the page is.")
    ] = "127.0.0.1:0",
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
    overwrite: common.Overwrite = False,
) -> None:
    """Mend a knocked camera's pose, from keypoints or by dragging box corners in a page."""
    if not source.is_dir():
        if keypoints is None:
            raise PolecastError(
                "give --keypoints FILE.csv with a camera's JSON, or a dataset's folder."
            )
        if apply or sensor:
            raise PolecastError("--apply and --sensor go with a dataset's folder. Leave them out.")
        result: Any = polecast.calibrate(source, keypoints, out, overwrite=overwrite)
    elif keypoints:
        raise PolecastError(
            "--keypoints goes with a camera's JSON. For a dataset, drag corners in the page."
        )
    else:

        def announce(url: str) -> None:
            print(f"Open {url} to drag corners. Ctrl-C ends without saving.", flush=True)
            if browser:
                typer.launch(url)

        result = polecast.calibrate_in_browser(
            source,
            out,
            sensor=sensor,
            apply=apply,
            listen=listen,
            overwrite=overwrite,
            on_ready=announce,
        )
    print("\n".join([*result.summary(), f"Wrote {out}."]) if result else "Nothing was saved.")


def augment(
    folder: common.DatasetArgument,
    out: common.OutFolder,
    objects: Annotated[
        str | None,
        typer.Option(metavar="LEAST:MOST", help="Objects to place in each instant. Default: 3:8."),
    ] = None,
    road: Annotated[
        str | None,
        typer.Option(metavar="X,Y,X,Y...", help="Where to place them. Default: the labels' lanes."),
    ] = None,
    trajectories: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV of time_s, id, x and y to follow.")
    ] = None,
    sun: Annotated[
        str | None, typer.Option(metavar="AZIMUTH,ELEVATION", help="In degrees. Default: overcast.")
    ] = None,
    effect: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=AMOUNT]", help="night, rain, fog or your own, in order."),
    ] = None,
    masks: Annotated[Path | None, _folder("A foreground mask for each picture.")] = None,
    depths: Annotated[Path | None, _folder("A relative depth map for each picture.")] = None,
    mask_model: Annotated[Path | None, _folder("Local SAM weights.")] = None,
    depth_model: Annotated[Path | None, _folder("Local Depth Anything weights.")] = None,
    sensor: common.OneSensor = None,
    frames: common.FirstFrames = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The placement's seed.")] = 0,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A scenario's key, such as traffic.mix.bus=0.2."
        ),
    ] = None,
) -> None:
    """Insert simulated road users into a recording's clouds, pictures and labels."""
    from polecast.scenarios.load import parse_override

    counts: Any = objects and common.parse_numbers(objects.replace(":", ","), "--objects", 2)
    angles: Any = sun and tuple(common.parse_numbers(sun, "--sun"))
    with common.show_progress() as progress:
        result = polecast.augment(
            common.dataset_from(folder, sensor, frames),
            out,
            objects=counts and (counts[0], counts[-1]),
            road_m=common.parse_pairs(road, "--road"),
            trajectories=trajectories,
            sun_deg=angles,
            overrides=dict(map(parse_override, overrides or [])),
            masks=masks,
            depths=depths,
            mask_model=mask_model,
            depth_model=depth_model,
            effects=[name for text in effect or () for name in text.split(",")],
            seed=seed,
            progress=progress,
        )
    print(
        f"{out} holds {counted(len(result), 'cloud')} and "
        f"{counted(len(result.pictures), 'picture')}. "
        f"See them: polecast view {shlex.quote(str(out))}"
    )
