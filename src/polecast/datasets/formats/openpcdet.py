"""OpenPCDet's custom dataset, and the split lists that it shares with KITTI."""

import io
from pathlib import Path

import numpy as np

from polecast.core.files.decimals import decimal_rows
from polecast.datasets.exporting.consumer import Consumer, LabelTally
from polecast.datasets.exporting.sample import (
    Dropped,
    Instants,
    Sample,
    made,
    write_rows,
    write_text,
)
from polecast.datasets.exporting.trainers import openpcdet
from polecast.datasets.splits import GAP

GROUND_Z_M = 0.0
# Its info builder has these three names written in.
_NAMES = dict.fromkeys(("car", "van", "truck", "trailer", "bus"), "Vehicle")
_NAMES |= {"pedestrian": "Pedestrian", "bicycle": "Cyclist", "motorcycle": "Cyclist"}


def write_clouds(root: Path, number: int, batch: list[Sample]) -> None:
    """Write an instant's clouds. `np.save` would copy each, or miss a failed write."""
    for sample in batch:
        xyzi, header = sample.xyzi(), io.BytesIO()
        np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(xyzi))
        write_rows(root / "points" / f"{sample.id}.npy", xyzi, header.getvalue())


def write(root: Path, instants: Instants, dropped: Dropped) -> list[Consumer]:
    """Write labels and split lists, and the files that OpenPCDet needs to train."""
    tally, pastable = LabelTally(), set[str]()
    for split in ("train", "val"):
        made(root / "ImageSets" / f"{split}.txt").touch()
    for sample in (sample for batch in instants for sample in batch):
        boxes = sample.labels
        names = [_NAMES.get(name) for name in boxes.class_name.tolist()]
        dropped["boxes of classes that the format lacks"] += names.count(None)
        rows = np.column_stack([boxes.centre_m, boxes.size_m, boxes.rpy_rad[:, 2]])
        texts = zip(decimal_rows(rows, (6,) * 7), names, strict=True)
        lines = [f"{text} {name}\n" for text, name in texts if name]
        write_text(root / "labels" / f"{sample.id}.txt", "".join(lines))
        dropped["pictures, which the format has no place for"] += len(sample.cameras)
        list_in_split(root, sample, len(lines), dropped)
        tally.add(sample, names)
        pastable |= openpcdet.pastable_classes(sample, names, pastable)
    settings = {
        "DATASET": "CustomDataset",
        "CLASS_NAMES": list(openpcdet.CUSTOM.classes),
        "MAP_CLASS_TO_KITTI": {"Vehicle": "Car", "Pedestrian": "Pedestrian", "Cyclist": "Cyclist"},
    }
    return [openpcdet.prepare(root, openpcdet.CUSTOM, tally, settings, pastable)]


def list_in_split(root: Path, sample: Sample, boxes: int, dropped: Dropped) -> None:
    """A frame with no labels crashes OpenPCDet's info builder, so it is written but not listed."""
    if not boxes:
        dropped["empty frames, from the split lists only"] += 1
    elif sample.split != GAP:
        with (root / "ImageSets" / f"{sample.split}.txt").open("ab") as file:
            file.write(f"{sample.id}\n".encode())
