"""The commands that convert and audit datasets: `import`, `export` and `check`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import polecast
from polecast.cli import common
from polecast.core.names import counted

_SPLIT_HELP = (
    "Split into train:val or train:val:test, such as 8:1:1. Default: the splits of "
    "an imported dataset, or else 4:1."
)
_ThreadCount = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Run this many threads. Default: chosen from the frames and the cores."
    ),
]


def import_(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="PATH",
            help="Import this dataset's root or side, folder of point clouds or of a folder for "
            "each sensor, whole recording in one file, pcap of Velodyne, Ouster or Hesai packets, "
            "or Livox LVX or LVX2 file.",
        ),
    ],
    out: common.OutFolder,
    format: Annotated[
        str | None,
        typer.Option(
            metavar="F",
            help="Read this format: dair-v2x, openlabel, kitti, sustechpoints, opv2v, nuscenes, "
            "pcap or plain. Default: detected.",
        ),
    ] = None,
    intensity_max: Annotated[
        float | None,
        typer.Option(metavar="V", help="Scale intensities so that this value becomes 1."),
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option(
            metavar="HZ",
            help="Stamp the frames at this rate, or cut a whole recording at it. Default: the "
            "times in the points or the files' names, or else the frame numbers at a guessed rate.",
        ),
    ] = None,
    length_unit: Annotated[
        str | None,
        typer.Option(
            metavar="UNIT",
            help="Read the points in this unit, such as mm, cm or ft. Default: the unit that the "
            "file declares, or else m.",
        ),
    ] = None,
) -> None:
    """Import a recording, or a dataset from DAIR-V2X, KITTI, nuScenes or another format."""
    with common.show_progress() as progress:
        result = polecast.import_dataset(
            path,
            out,
            format=format,
            intensity_max=intensity_max,
            rate_hz=rate,
            length_unit=length_unit,
            progress=progress,
        )
    dataset = result.dataset
    print(
        f"Imported {counted(len(dataset), 'frame')} and {result.boxes:,} boxes as "
        f"{result.format}, into "
        f"{out}."
    )
    for info in (info for info in dataset.manifest.sensors if info.type == "lidar"):
        plane, basis = info.ground_plane, info.basis
        ground = f"{plane[3]:z.2f} m below the frame's origin " if plane else ""
        origin = f"at {info.origin_m} ({basis['origin_m']})"
        if info.origin_m is None:
            origin = "at an unknown place in the frame"
        print(
            f"{info.key}: {counted(len(dataset.select(info.key)), 'frame')}; intensity / "
            f"{info.intensity_max:g}; ground {ground}({basis['ground_plane']}); sensor "
            f"{origin}; labelled region {basis['labelled_region_m']}"
        )
        _print_clock_and_offset(dataset.select(info.key), info.key)
    _print_counts("Skipped", result.skipped)


def _print_clock_and_offset(frames: "polecast.Dataset", key: str) -> None:
    origin = frames.manifest.origin
    if len(frames) > 1 and (clock := origin.get("clocks", {}).get(key)):
        stamps_ns = frames.stamps_ns
        steps_ns = sorted(stamps_ns[1:] - stamps_ns[:-1])
        step_s = steps_ns[(len(steps_ns) - 1) // 2] / 1e9
        print(f"  Time: from {clock['description']}. Frames are usually {step_s:.3g} s apart.")
    if offset_m := origin.get("map_offsets_m", {}).get(key):
        x_m, y_m, z_m = offset_m
        print(
            f"  Map coordinates: ({x_m:.0f}, {y_m:.0f}, {z_m:.0f}) m was taken off the points, "
            "and is kept in the sensor's world_from_sensor."
        )


def export(
    folder: common.DatasetArgument,
    out: Annotated[
        Path,
        typer.Option(
            "--out", "-o", metavar="OUT", help="Write into this new folder or .mcap file."
        ),
    ],
    format: Annotated[
        str,
        typer.Option(
            metavar="F",
            help="Write this format: kitti, openpcdet, dair-v2x, openlabel, tumtraf, opv2v, "
            "nuscenes, sustechpoints, mcap or coco.",
        ),
    ],
    merge: Annotated[
        str | None,
        typer.Option(
            metavar="unit|all", help="Merge the point clouds of each unit, or of all units."
        ),
    ] = None,
    sensor: common.OneSensor = None,
    frames: common.FirstFrames = None,
    min_points: Annotated[
        int, typer.Option(metavar="N", help="Leave out labels with fewer returns, or pixels.")
    ] = 1,
    split: Annotated[str | None, typer.Option(metavar="RATIO", help=_SPLIT_HELP)] = None,
    split_by: Annotated[
        str, typer.Option(metavar="HOW", help="Split by sequence or by time, or let auto choose.")
    ] = "auto",
    gap: Annotated[
        float | None,
        typer.Option(
            metavar="S", help="Leave out these seconds between splits that are cut in time."
        ),
    ] = None,
    ground_z: Annotated[
        float | None, typer.Option(metavar="M", help="Level the clouds, with the ground at this z.")
    ] = None,
    workers: _ThreadCount = None,
) -> None:
    """Export a dataset for OpenPCDet, MMDetection3D, OpenCOOD, COCO, labelling or viewing."""
    with common.show_progress() as progress:
        result = polecast.export_dataset(
            common.dataset_from(folder, sensor, frames),
            out,
            format=format,
            merge=merge,
            min_points=min_points,
            split=_ratio(split),
            split_by=split_by,
            gap_s=gap,
            ground_z_m=ground_z,
            workers=workers,
            progress=progress,
        )
    parts = ", ".join(f"{count:,} {name}" for name, count in result.frames.items())
    print(f"Wrote {out}: {counted(sum(result.frames.values()), 'frame')} ({parts}).")
    _print_counts("Left out", result.dropped)
    print(f"\n{result.instructions}")


def check(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR...",
            help="Check these datasets, in any format. Several are compared for data leakage.",
        ),
    ],
    split: Annotated[
        str | None,
        typer.Option(metavar="RATIO", help="Look for data leakage in this split, such as 4:1."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    workers: _ThreadCount = None,
) -> None:
    """Check datasets for faults and data leakage. A fault gives exit code 1."""
    with common.show_progress() as progress:
        audit = polecast.check(*folders, split=_ratio(split), workers=workers, progress=progress)
    if as_json:
        print(json.dumps(audit.to_data(), indent=2))
    else:
        for name, statistics in audit.statistics.items():
            _print_statistics(name, statistics)
        for finding in audit.findings:
            print(
                f"{'FAULT' if finding.is_fault else 'note'} {finding.kind}: {finding.message}: "
                f"{finding.count:,}"
            )
            print(*(f"    {example}" for example in finding.examples), sep="\n")
        print(f"{len(audit.faults)} kind(s) of fault." if audit.faults else "No faults.")
    if audit.faults:
        raise typer.Exit(1)


def _ratio(text: str | None) -> list[float] | None:
    return None if text is None else common.parse_numbers(text.replace(":", ","), "--split")


def _print_counts(heading: str, counts: dict[str, int]) -> None:
    if counts:
        print(f"{heading}:", *(f"  {count:,} {what}" for what, count in counts.items()), sep="\n")


def _print_statistics(name: str, s: dict[str, Any]) -> None:
    print(
        f"{name}: {counted(s['frames'], 'frame')} ({s['unlabelled']:,} unlabelled) from "
        + ", ".join(s["sensors"])
        + f"; {s['mean_points']:,} points a frame" * bool(s["mean_points"])
    )
    for k, (class_name, row) in enumerate(s["classes"].items()):
        if k == 0:
            bands = "".join(f"{band + ' m':>10}" for band in row["by_range_m"])
            print(f"  {'class':11}{'boxes':>8}{'5+ points':>11}{'mean size, m':>21}{bands}")
        size = " x ".join(f"{value:.2f}" for value in row["mean_size_m"])
        bands = "".join(f"{count:10,}" for count in row["by_range_m"].values())
        print(f"  {class_name:11}{row['boxes']:8,}{row['with_5_points']:11,}{size:>21}{bands}")
