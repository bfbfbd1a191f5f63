"""`export`: the formats by name. It stands above `datasets` because MCAP needs the bridge."""

import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from polecast.core.frame import CameraFrame, Frame
from polecast.core.names import match_name
from polecast.core.running.progress import Progress, silent
from polecast.datasets.exporting.export import Exported, run_export
from polecast.datasets.exporting.sample import Dropped, Instants
from polecast.datasets.exporting.sample_stream import ExportFormat
from polecast.datasets.formats import (
    dair,
    kitti,
    nuscenes_out,
    openlabel,
    openpcdet,
    opv2v,
    sustech,
)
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


FORMATS = {
    "kitti": ExportFormat(kitti.write, kitti.GROUND_Z_M),
    "openpcdet": ExportFormat(openpcdet.write, openpcdet.GROUND_Z_M),
    "dair-v2x": ExportFormat(dair.write, dair.GROUND_Z_M),
    "openlabel": ExportFormat(openlabel.write),
    "tumtraf": ExportFormat(functools.partial(openlabel.write, as_tumtraf=True)),
    "opv2v": ExportFormat(opv2v.write, opv2v.GROUND_Z_M, is_cooperative=True),
    "nuscenes": ExportFormat(nuscenes_out.write, nuscenes_out.GROUND_Z_M),
    "sustechpoints": ExportFormat(sustech.write, takes_unlabelled=True),
    "mcap": ExportFormat(_write_mcap, takes_unlabelled=True, only_file=_MCAP_NAME),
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
    progress: Progress = silent,
) -> Exported:
    """Write a dataset into the new folder `out`; or, for `mcap`, into a file of that ending.

    `merge` is `unit` or `all`. `ground_z_m` levels any format, with the ground at that height.
    `split` defaults to the splits that came with an import, or else to 4:1.
    """
    return run_export(
        as_dataset(dataset),
        Path(out),
        FORMATS[match_name(format, FORMATS, "format")],
        merge=merge,
        min_points=min_points,
        ground_z_m=ground_z_m,
        ratio=split,
        split_by=split_by,
        gap_s=gap_s,
        progress=progress,
    )
