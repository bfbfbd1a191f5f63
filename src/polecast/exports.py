"""`export`: the formats by name. It stands above `datasets` because MCAP needs the bridge."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.frame import CameraFrame, Frame
from polecast.core.names import match_name
from polecast.core.running.progress import Progress, silent
from polecast.datasets.exporting.export import Exported, run_export
from polecast.datasets.exporting.sample import Dropped, Instants
from polecast.datasets.exporting.sample_stream import ExportFormat
from polecast.datasets.formats import (
    coco_out,
    dair_out,
    kitti_out,
    nuscenes_out,
    openlabel_out,
    openpcdet,
    opv2v_out,
    sustech,
)
from polecast.datasets.picture_frames import clouds_or_pictures
from polecast.datasets.reader import DatasetSource, as_dataset

_MCAP_NAME = "frames.mcap"


def _write_mcap(root: Path, instants: Instants, dropped: Dropped) -> None:
    from polecast.bridge.mcap_writer import write_mcap

    def frames() -> Iterator[Frame | CameraFrame]:
        for batch in instants:
            yield from (
                replace(s.frame, sensor="merged") if s.is_merged else s.frame for s in batch
            )
            images = {v.source.path: v.source for s in batch for v in s.cameras if v.source}
            yield from (image.read() for image in images.values())

    write_mcap(root / _MCAP_NAME, frames())


def _write_mcap_without_clouds(root: Path, instants: Instants, dropped: Dropped) -> str:
    from polecast.bridge.mcap_writer import write_mcap

    images = (view.source for batch in instants for s in batch for view in s.cameras)
    write_mcap(root / _MCAP_NAME, (image.read() for image in images if image))
    del dropped["boxes with too few pixels"]  # no label is written, whatever its size
    return "It holds the pictures and their calibration, without labels. --format coco has those."


# COCO is not among these, since it is written picture by picture and not cloud by cloud.
FORMATS = {
    "kitti": ExportFormat(
        kitti_out.write,
        kitti_out.write_clouds,
        kitti_out.GROUND_Z_M,
        write_without_clouds=kitti_out.write_without_clouds,
    ),
    "openpcdet": ExportFormat(
        openpcdet.write, openpcdet.write_clouds, openpcdet.GROUND_Z_M, rectifies=False
    ),
    "dair-v2x": ExportFormat(dair_out.write, dair_out.write_clouds, dair_out.GROUND_Z_M),
    "openlabel": ExportFormat(openlabel_out.write, openlabel_out.write_clouds),
    "tumtraf": ExportFormat(
        openlabel_out.write_tumtraf, openlabel_out.write_clouds, openlabel_out.TUMTRAF_GROUND_Z_M
    ),
    "opv2v": ExportFormat(
        opv2v_out.write, opv2v_out.write_clouds, opv2v_out.GROUND_Z_M, is_cooperative=True
    ),
    "nuscenes": ExportFormat(
        nuscenes_out.write, nuscenes_out.write_clouds, nuscenes_out.GROUND_Z_M
    ),
    "sustechpoints": ExportFormat(sustech.write, sustech.write_clouds, takes_unlabelled=True),
    "mcap": ExportFormat(
        _write_mcap,
        takes_unlabelled=True,
        only_file=_MCAP_NAME,
        rectifies=False,
        write_without_clouds=_write_mcap_without_clouds,
    ),
}


def export_dataset(
    dataset: DatasetSource,
    out: str | os.PathLike[str],
    *,
    format: str,
    merge: str | None = None,
    min_points: int = 1,
    split: Sequence[float] | None = None,
    split_by: str = "auto",
    gap_s: float | None = None,
    ground_z_m: float | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Exported:
    """Write a dataset in another format.

    Args:
        dataset: A dataset, or its folder.
        out: A new or empty folder. For `mcap`, it may be a new `.mcap` file.
        format: `kitti`, `openpcdet`, `dair-v2x`, `openlabel`, `tumtraf`, `opv2v`, `nuscenes`,
            `sustechpoints`, `mcap` or `coco`. A dataset without clouds takes `coco`, `kitti` or
            `mcap`.
        merge: `unit` joins the point clouds of each unit at each instant, and `all` joins those of
            all units. None keeps them apart.
        min_points: A label with fewer LiDAR returns than this, after merging, is left out. Of a
            camera's own labels, the visible pixels count.
        split: The relative sizes of `train`, `val` and `test`. The default is the splits that came
            with an import, or else 4:1.
        split_by: `sequence`, `time` or `auto`. `time` cuts each sequence, and `auto` uses whole
            sequences if they come near the ratio.
        gap_s: The seconds that are left out before each cut in time. The default is 2 s, or in
            total a tenth of a short sequence.
        ground_z_m: The z of the ground in the exported frame, in metres. Giving it levels the
            clouds in any format. The default is the format's convention.
        workers: The number of threads. By default, it depends on the frames and the cores.
        progress: A function that is called with the task's name, the steps done and their total.

    Returns:
        The counts of what was written and what was left out, and the commands that train on it.

    Raises:
        PolecastError: `out` is not empty, an argument is not valid, no frame suits the format, or
            the sensors to be joined have no poses in one world.
    """
    format = match_name(format, [*FORMATS, "coco"], "format")
    if format == "coco":
        if merge or ground_z_m is not None:
            raise PolecastError("coco holds no clouds. Leave out --merge and --ground-z.")
        return coco_out.export_coco(
            as_dataset(dataset), Path(out), min_points, (split, split_by, gap_s), workers, progress
        )
    return run_export(
        clouds_or_pictures(dataset),
        Path(out),
        FORMATS[format],
        merge=merge,
        min_points=min_points,
        ground_z_m=ground_z_m,
        ratio=split,
        split_by=split_by,
        gap_s=gap_s,
        workers=workers,
        progress=progress,
    )
