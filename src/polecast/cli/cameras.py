"""The commands for camera calibration and data augmentation: `calibrate` and `augment`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

import polecast
from polecast.cli import common
from polecast.core.errors import PolecastError
from polecast.core.names import counted

_LIGHTS_SHOWN = 5


def _described(light: dict[str, Any]) -> str:
    is_given = light["basis"] == "given"
    if light["sun_deg"] is None:
        reason = "as you set it" if is_given else "because no shadows show a sun. --sun sets one"
        return f"The sky is overcast, {reason}."
    azimuth_deg, elevation_deg = light["sun_deg"]
    return (
        f"{'You put' if is_given else 'Shadows put'} the sun at azimuth {azimuth_deg:.0f} and "
        f"elevation {elevation_deg:.0f} degrees. A shadow keeps {sum(light['shade']) / 3:.0%} of "
        "the light."
    )


def _folder(help: str) -> Any:
    return typer.Option(metavar="DIR", help=help)


def calibrate(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="CAMERA.json|DIR",
            help="Calibrate this camera file, or open this dataset in a web page.",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            "--out", "-o", metavar="FILE", help="Write the corrected calibration to this JSON file."
        ),
    ],
    keypoints: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Read 3D-2D correspondences from this CSV, with columns x, y, z, u and v.",
        ),
    ] = None,
    sensor: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Calibrate this camera of the dataset. Default: the first."
        ),
    ] = None,
    apply: Annotated[
        bool, typer.Option("--apply", help="Also apply the saved calibration to the dataset.")
    ] = False,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Serve the web page at this address.")
    ] = "127.0.0.1:0",
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
    overwrite: common.Overwrite = False,
) -> None:
    """Refine a camera's extrinsic calibration, from keypoints or in a web page."""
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
        typer.Option(
            metavar="LEAST:MOST", help="Insert this many objects at each instant. Default: 3:8."
        ),
    ] = None,
    road: Annotated[
        str | None,
        typer.Option(
            metavar="X,Y,X,Y...",
            help="Insert objects inside this outline, in metres. Default: the lanes that the "
            "labels show.",
        ),
    ] = None,
    trajectories: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Move the objects along this CSV, with columns time_s, id, x and y.",
        ),
    ] = None,
    sun: Annotated[
        str | None,
        typer.Option(
            metavar="AZIMUTH,ELEVATION",
            help="Light the objects from this sun position, in degrees. Default: the one "
            "that the pictures' shadows show, or else an overcast sky.",
        ),
    ] = None,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=AMOUNT]",
            help="Apply these image effects in order: night, rain, fog or a custom one.",
        ),
    ] = None,
    masks: Annotated[
        Path | None, _folder("Read a foreground mask for each image from this folder.")
    ] = None,
    depths: Annotated[
        Path | None, _folder("Read a relative depth map for each image from this folder.")
    ] = None,
    mask_model: Annotated[
        Path | None,
        _folder("Compute the masks with the Segment Anything (SAM) weights in this folder."),
    ] = None,
    depth_model: Annotated[
        Path | None, _folder("Estimate depth with the Depth Anything weights in this folder.")
    ] = None,
    sensor: common.OneSensor = None,
    frames: common.FirstFrames = None,
    seed: Annotated[
        int, typer.Option(metavar="S", help="Use this random seed to place the objects.")
    ] = 0,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Override a scenario key, such as traffic.mix.bus=0.2.",
        ),
    ] = None,
) -> None:
    """Insert simulated road users into a recording (data augmentation)."""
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
    lights = result.manifest.origin["augment"]["light"]
    for light in lights[:_LIGHTS_SHOWN]:
        print((f"From stamp {light['start_ns']}: " if len(lights) > 1 else "") + _described(light))
    if len(lights) > _LIGHTS_SHOWN:
        print(f"The light of all {len(lights)} stretches is in {out / 'dataset.json'}.")
    print(
        f"{out} holds {counted(len(result), 'cloud')} and "
        f"{counted(len(result.pictures), 'picture')}. "
        f"See them: polecast view {shlex.quote(str(out))}"
    )
