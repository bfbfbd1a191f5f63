"""The commands that use rosbridge: `record`, `serve` and `drive`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import polecast
from polecast.cli import common
from polecast.core.errors import PolecastError
from polecast.core.names import counted

if TYPE_CHECKING:
    from polecast.live.record import Recording

DEFAULT_PROFILE = "lgsvl-2020.06"
_PROFILE_HELP = (
    "Use these message conventions: lgsvl-<release>, awsim, carla, isaac, ros, unity or "
    "unity-boxes."
)
Listen = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Run a rosbridge server at this address.")
]
Connect = Annotated[
    str | None, typer.Option(metavar="URL", help="Connect to the rosbridge server at this URL.")
]
ProfileName = Annotated[str, typer.Option("--profile", metavar="NAME", help=_PROFILE_HELP)]
Origins = Annotated[
    list[str] | None,
    typer.Option(
        "--allow-origin",
        metavar="URL",
        help="Accept web pages of this origin. Lichtblick's desktop app needs file://.",
    ),
]
StampOffset = Annotated[
    float,
    typer.Option(
        metavar="S",
        help="Add these seconds to a point cloud's timestamp to match the clock of the boxes.",
    ),
]


def record(
    out: common.OutFolder,
    listen: Listen = None,
    listen_tcp: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Run the endpoint for Unity's ROS-TCP-Connector here. Unity's default is 10000.",
        ),
    ] = None,
    connect: Connect = None,
    bag: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Read this ROS 1 bag, ROS 2 bag or MCAP file."),
    ] = None,
    profile: ProfileName = DEFAULT_PROFILE,
    anchor: Annotated[
        str | None,
        typer.Option(
            metavar="WHERE",
            help="Take a box's position as its bottom or centre, whatever the profile says.",
        ),
    ] = None,
    topic: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Record only this topic, or the pair of topics CLOUDS=BOXES."
        ),
    ] = None,
    sensors: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Read a unit's sensor poses from this LGSVL sensor JSON."
        ),
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(
            "--scenario", metavar="SCENARIO", help="Read the sensor poses from this scenario."
        ),
    ] = None,
    stamp_offset: StampOffset = 0.0,
    keep_stamps: Annotated[
        bool,
        typer.Option(
            "--keep-stamps",
            help="Keep header stamps even if they stand still or are on a sensor's own clock.",
        ),
    ] = False,
    max_gap: Annotated[
        float,
        typer.Option(metavar="S", help="Interpolate boxes over gaps of at most this many seconds."),
    ] = 0.5,
    intensity_max: Annotated[
        float | None,
        typer.Option(metavar="V", help="Scale intensities so that this value becomes 1."),
    ] = None,
    frames: Annotated[
        int | None, typer.Option(metavar="N", help="Stop after this many clouds of each sensor.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop a live input after these seconds.")
    ] = None,
    allow_origins: Origins = None,
) -> None:
    """Record synchronized point clouds and boxes from a simulator, a rosbridge or a bag."""
    with common.show_progress() as progress:
        recording = polecast.record(
            out,
            listen=listen,
            listen_tcp=listen_tcp,
            connect=connect,
            bag=bag,
            profile=profile,
            anchor=anchor,
            topics=topic or (),
            sensors=sensors or (),
            scenario=scenario,
            stamp_offset_s=stamp_offset,
            keep_stamps=keep_stamps,
            max_gap_s=max_gap,
            intensity_max=intensity_max,
            frames=frames,
            duration_s=duration,
            allow_origins=allow_origins or (),
            progress=progress,
        )
    _print_counts(recording)


def _print_counts(recording: "Recording") -> None:
    for name, n in recording.sensors.items():
        extras = {
            "duplicate clouds": n.duplicates,
            "NaN or zero returns": n.skipped_points,
            "unusable boxes": n.skipped_boxes,
        }
        skipped = ", ".join(f"{count:,} {what}" for what, count in extras.items() if count)
        print(
            f"{name} ({n.topic}, {n.boxes_topic or 'no boxes'}): {n.exact + n.interpolated:,} "
            f"paired ({n.interpolated:,} interpolated), {n.unlabelled:,} unlabelled"
            + f"; skipped {skipped}"
            * bool(skipped)
        )
    if recording.refused:
        print(f"{recording.refused:,} messages were malformed or too large.")
    dataset = recording.dataset
    print(
        "No clouds came, so nothing was written."
        if dataset is None
        else f"{dataset.root} holds {counted(len(dataset), 'frame')}"
        + f" and {counted(len(dataset.pictures), 'picture')}" * bool(dataset.cameras)
        + "."
    )


def serve(
    source: Annotated[
        str, typer.Argument(metavar="SCENARIO|DIR", help="Play this scenario or dataset folder.")
    ],
    listen: Listen = None,
    connect: Connect = None,
    speed: Annotated[
        float,
        typer.Option(
            metavar="X", help="Play at this multiple of real time. 0 is as fast as possible."
        ),
    ] = 1.0,
    frames: common.Frames = None,
    loop: Annotated[
        bool, typer.Option("--loop", help="Repeat the playback until it is stopped.")
    ] = False,
    wait: Annotated[
        bool, typer.Option(help="Wait for the first subscriber before playing.")
    ] = True,
    profile: ProfileName = DEFAULT_PROFILE,
    anchor: Annotated[
        str | None,
        typer.Option(
            metavar="WHERE",
            help="Send a box's bottom or centre as its position, whatever the profile says.",
        ),
    ] = None,
    ros: Annotated[
        int,
        typer.Option(metavar="1|2", help="Send the timestamps and type names of this ROS version."),
    ] = 1,
    labels: Annotated[bool, typer.Option(help="Send the boxes too.")] = True,
    overrides: common.Overrides = None,
    allow_origins: Origins = None,
) -> None:
    """Play a scenario or a dataset over rosbridge, as a simulator would."""
    with common.show_progress() as progress:
        sent = polecast.serve(
            common.scenario_from(source, overrides) if overrides else source,
            listen=listen,
            connect=connect,
            speed=speed,
            frames=frames,
            loop=loop,
            wait=wait,
            profile=profile,
            anchor=anchor,
            ros=ros,
            labels=labels,
            allow_origins=allow_origins or (),
            progress=progress,
        )
    print(f"Played {counted(sent, 'frame')}.")


def drive(
    scenario: common.ScenarioArgument,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="DIR", help="Write the dataset into this folder."),
    ] = None,
    scene: Annotated[str | None, typer.Option(metavar="NAME", help="Load this LGSVL map.")] = None,
    write_sensors: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each unit's sensor JSON here.")
    ] = None,
    simulator: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Connect to LGSVL's API at this address.")
    ] = "127.0.0.1:8181",
    listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT", help="Run the rosbridge server for LGSVL at this address."
        ),
    ] = "127.0.0.1:9090",
    origin: Annotated[
        str | None,
        typer.Option(
            metavar="X,Y,Z,YAW",
            help="Put the scenario's origin at this pose in Unity. Default: the first spawn point.",
        ),
    ] = None,
    vehicle: Annotated[
        list[str] | None,
        typer.Option(
            metavar="UNIT=NAME",
            help="Use this stored LGSVL vehicle for a unit. Default: the unit's name.",
        ),
    ] = None,
    traffic: Annotated[
        str,
        typer.Option(
            metavar="HOW",
            help="With lanes, LGSVL drives the traffic. With waypoints, the traffic follows SUMO.",
        ),
    ] = "lanes",
    frames: common.Frames = None,
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Use the conventions of lgsvl-<release>. Default: the release that LGSVL reports.",
        ),
    ] = None,
    stamp_offset: StampOffset = 0.0,
    overrides: common.Overrides = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the files of --write-sensors.")
    ] = False,
) -> None:
    """Run a scenario on a real LGSVL and record it."""
    loaded = common.scenario_from(scenario, overrides)
    if write_sensors:
        for path in polecast.write_lgsvl_sensors(
            loaded, write_sensors, profile=profile or DEFAULT_PROFILE, overwrite=overwrite
        ):
            print(
                f"Wrote {path}. Store it in LGSVL as a vehicle named '{path.stem}', with the ROS "
                "bridge."
            )
        if out is None:
            return
    if out is None or scene is None:
        raise PolecastError(
            "give --scene NAME and -o DIR to run, or --write-sensors DIR to prepare."
        )
    if any("=" not in pair for pair in vehicle or ()):
        raise PolecastError("--vehicle needs UNIT=NAME.")
    with common.show_progress() as progress:
        recording = polecast.drive(
            loaded,
            out,
            scene=scene,
            simulator=simulator,
            listen=listen,
            origin=None if origin is None else common.parse_numbers(origin, "--origin"),
            vehicles=dict(pair.split("=", 1) for pair in vehicle or ()),
            traffic=traffic,
            frames=frames,
            profile=profile,
            stamp_offset_s=stamp_offset,
            progress=progress,
        )
    if recording.dataset is None:
        raise PolecastError(
            "no clouds came. Check that each vehicle has its sensors and the ROS bridge, and that "
            "the simulator can reach --listen."
        )
    _print_counts(recording)
