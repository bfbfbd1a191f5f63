"""`export`: split a dataset, and stream it to a format's writer."""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim, claim_file, require_empty
from polecast.core.names import counted
from polecast.core.running.progress import Progress, silent
from polecast.datasets.exporting.sample import BLANK, POSES_NAME, made
from polecast.datasets.exporting.sample_stream import ExportFormat, SampleStream
from polecast.datasets.picture_frames import PictureFrames
from polecast.datasets.reader import Dataset
from polecast.datasets.splits import NAMES, given_splits, split_names
from polecast.datasets.threads import thread_count

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Exported:
    """The result of `export_dataset`.

    Attributes:
        path: The folder or file that was written.
        frames: The number of frames in each split.
        boxes: The number of boxes that passed `min_points`, including any of a class that the
            format lacks.
        dropped: The number of items that were left out, by their description.
        kept: The number of labels in `train` and `val` that each trainer will keep, by its name.
        instructions: A text that says what each trainer leaves out, and gives its commands.
    """

    path: Path
    frames: dict[str, int]
    boxes: int
    dropped: dict[str, int]
    kept: dict[str, int] = field(default_factory=dict)
    instructions: str = ""


def run_export(
    dataset: Dataset,
    out: Path,
    format: ExportFormat,
    *,
    merge: str | None,
    min_points: int,
    ground_z_m: float | None,
    ratio: Sequence[float] | None,
    split_by: str,
    gap_s: float | None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Exported:
    only_file = (
        format.only_file if out.suffix and (format.only_file or "").endswith(out.suffix) else None
    )
    if only_file and out.exists():
        raise PolecastError(f"{out} exists already. Choose another name.")
    require_empty(out, "export", [dataset.root])
    if min_points < 0 or not math.isfinite(ground_z_m or 0):
        raise PolecastError("--min-points must be 0 or more, and --ground-z a number of metres.")
    if not len(dataset):
        raise PolecastError(f"{dataset.root} has no clouds to export, and no pictures.")
    write_pictures = format.write_without_clouds if isinstance(dataset, PictureFrames) else None
    if isinstance(dataset, PictureFrames) and (merge or not write_pictures):
        needs = "--merge needs" if write_pictures else "this format's readers need"
        raise PolecastError(
            f"{dataset.root} has no clouds, which {needs}. Export its pictures with --format coco, "
            "kitti or mcap" + (", without --merge." if merge else ".")
        )
    threads = thread_count(workers, len(dataset))
    ground_z_m = format.ground_z_m if ground_z_m is None else ground_z_m
    stream = SampleStream(dataset, format, merge, min_points, ground_z_m)
    splits, kept = np.full(len(dataset), "", dtype="U5"), stream.exported()
    if len(kept):
        splits[kept] = export_splits(dataset[kept], ratio, split_by, gap_s)
    with (
        _staging(out, only_file) as folder,
        made(folder / POSES_NAME).open("w", encoding="utf-8") as poses,
        stream.samples(folder, splits, poses, threads, progress) as instants,
    ):
        consumers, instructions = None, ""
        if write_pictures:
            instructions = write_pictures(folder, instants, stream.dropped)
        else:
            consumers = format.write(folder, instants, stream.dropped)
        if not stream.frames:
            raise PolecastError(
                f"{dataset.root} has no labelled frames{' in common' * format.is_cooperative}. "
                "Only sustechpoints and mcap take unlabelled ones."
            )
    if (blank := stream.dropped.pop(BLANK, 0)) and dataset.cameras:
        log.warning("%d frames have no picture that this format takes, and got a blank one.", blank)
    if stream.fisheyes and format.rectifies:
        log.warning(
            "This format has no fisheye model, so any pictures of %s in it are rectified, and "
            "lose their rim. --format coco or mcap keeps them whole.",
            ", ".join(sorted(stream.fisheyes)),
        )
    if not write_pictures:
        unused = len(dataset.pictures) - len(stream.pictures)
        stream.dropped["pictures that go with no exported cloud"] = unused
    return Exported(
        out,
        dict(stream.frames),
        stream.boxes,
        dict(+stream.dropped),
        {consumer.name: consumer.kept for consumer in consumers or ()},
        instructions
        or "\n\n".join(consumer.describe(out) for consumer in consumers or ())
        or f"This format has no range, and holds {counted(stream.boxes, 'label')}.\nIt is for "
        "viewers and labelling tools. To train, export with --format openpcdet.",
    )


@contextlib.contextmanager
def _staging(out: Path, only_file: str | None) -> Iterator[Path]:
    """Yield a scratch folder that becomes `out`, or of which only this file does."""
    claimed = claim_file("export", out) if only_file else claim("export", out)
    with claimed as output, output.staging() as folder:
        yield folder
        if only_file:
            (folder / only_file).replace(folder / out.name)


def export_splits(
    dataset: Dataset, ratio: Sequence[float] | None, by: str, gap_s: float | None
) -> np.ndarray:
    """Return each frame's split: that of its import, unless others are asked for."""
    if (ratio, by, gap_s) == (None, "auto", None) and (given := given_splits(dataset)) is not None:
        log.info("The splits that came with %s are kept. --split makes new ones.", dataset.root)
        return given
    ratio = (4, 1) if ratio is None else ratio
    splits = split_names(dataset, ratio, by, gap_s)
    if NAMES[0] not in splits:
        raise PolecastError(
            f"{dataset.root}: no frame for train is left beside the gaps. Give it more of "
            "--split, or give a shorter --gap."
        )
    for name in (name for name in NAMES[: len(ratio)] if name not in splits):
        log.warning("%s has too few frames to give any to %s.", dataset.root, name)
    return splits
