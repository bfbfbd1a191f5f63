"""Writes a dataset's pictures in COCO's format (Lin et al., 2014), with boxes and masks."""

import functools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim, require_empty
from polecast.core.files.pictures import suffix_of
from polecast.core.frame import CameraFrame
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import counted
from polecast.core.running.progress import Progress
from polecast.core.version import __version__
from polecast.datasets.exporting.export import Exported, export_splits
from polecast.datasets.exporting.sample import Dropped, json_text, write_bytes, write_text
from polecast.datasets.images import MASK_SUFFIX, CameraImage, lens_fields, projected_boxes_px
from polecast.datasets.picture_frames import PictureFrames
from polecast.datasets.reader import Dataset
from polecast.datasets.splits import GAP, given_splits
from polecast.datasets.threads import in_order, thread_count

SplitOptions = tuple[Sequence[float] | None, str, float | None]  # the ratio, how, and the gap
_CATEGORY_IDS = {name: k for k, name in enumerate(CLASSES, 1)}
_Annotation = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Picture:
    """A labelled picture. One that has no label file takes the labels of the frame `cloud`."""

    image: CameraImage
    cloud: int | None
    id: int = 0
    split: str = GAP


def export_coco(
    dataset: Dataset,
    out: Path,
    min_points: int,
    split: SplitOptions,
    workers: int | None,
    progress: Progress,
) -> Exported:
    """Write `images/<split>/` and `annotations/instances_<split>.json`."""
    require_empty(out, "export", [dataset.root])
    if min_points < 0:
        raise PolecastError("--min-points must be 0 or more.")
    dropped = Dropped()
    pictures = _plan(dataset, split, dropped)
    threads = thread_count(workers, len(pictures))
    # Each record is held as text, which takes far less memory than its lists.
    images: dict[str, list[str]] = {picture.split: [] for picture in pictures}
    annotations: dict[str, list[str]] = {name: [] for name in images}
    counts: Counter[str] = Counter()
    with claim("export", out) as output, output.staging() as folder:
        convert = functools.partial(_convert, dataset, folder, min_points)
        with in_order(convert, pictures, threads) as results:
            for picture, (image, objects, left_out) in zip(pictures, results, strict=True):
                images[picture.split].append(json_text(image))
                for one in objects:
                    counts.update(boxes=1, masks=int("segmentation" in one))
                    # COCOeval takes an id of 0 for no match, so they start at 1.
                    annotations[picture.split].append(json_text({"id": counts["boxes"], **one}))
                dropped.update(left_out)
                progress("Pictures", picture.id, len(pictures))
        for name in images:
            path = folder / "annotations" / f"instances_{name}.json"
            write_text(path, _instances_text(images[name], annotations[name]))
    instructions = (
        f"It holds {counted(counts['boxes'], 'label')}, {counts['masks']:,} of them with a mask.\n"
        "Give a trainer annotations/instances_train.json and the folder images/train."
    )
    frames = {name: len(records) for name, records in images.items()}
    return Exported(out, frames, counts["boxes"], dict(+dropped), instructions=instructions)


def _plan(dataset: Dataset, split: SplitOptions, dropped: Dropped) -> list[_Picture]:
    """Return the pictures to write, numbered from 1, with their splits."""
    frames = PictureFrames(dataset)
    if not len(frames):
        raise PolecastError(f"{dataset.root} has no pictures, which coco needs. Add a camera.")
    clouds = _labelled_clouds(dataset)
    pictures = [_Picture(image, clouds.get(image.path)) for image in frames.pictures]
    kept = [k for k, one in enumerate(pictures) if one.cloud is not None or frames.is_labelled(k)]
    if not kept:
        raise PolecastError(
            f"{dataset.root} has no labelled pictures, nor labelled clouds that go with them. "
            "Only sustechpoints and mcap take unlabelled frames."
        )
    dropped["unlabelled pictures"] = len(pictures) - len(kept)
    pictures = [pictures[k] for k in kept]
    if split == (None, "auto", None) and given_splits(dataset) is not None:
        of_clouds = export_splits(dataset, *split).tolist()
        names = [GAP if one.cloud is None else of_clouds[one.cloud] for one in pictures]
    else:
        names = export_splits(frames[np.array(kept)], *split).tolist()
    dropped["pictures that belong to no split"] = names.count(GAP)
    named = [(one, name) for one, name in zip(pictures, names, strict=True) if name != GAP]
    return [replace(one, id=id, split=name) for id, (one, name) in enumerate(named, 1)]


def _labelled_clouds(dataset: Dataset) -> dict[Path, int]:
    """Return the labelled frame that is nearest in time to each picture that goes with one."""
    stamps_ns = dataset.stamps_ns.tolist()
    pairs = [
        (abs(image.stamp_ns - stamps_ns[index]), index, image.path)
        for index in filter(dataset.is_labelled, range(len(dataset)))
        for image in dataset.images(index)
    ]
    return {path: index for _, index, path in sorted(pairs, reverse=True)}


def _convert(
    dataset: Dataset, folder: Path, min_points: int, picture: _Picture
) -> tuple[dict[str, Any], list[_Annotation], Dropped]:
    """Copy a picture, and return its record, its annotations and what was left out."""
    frame = picture.image.read()
    assert frame.encoded is not None
    name = f"{picture.id:06d}{suffix_of(frame.encoded)}"
    write_bytes(folder / "images" / picture.split / name, frame.encoded)
    if frame.mask is not None and frame.mask.shape != frame.colour.shape[:2]:
        raise PolecastError(
            f"{picture.image.path.with_suffix(MASK_SUFFIX)}: is not one channel of its picture's "
            "size. Replace or remove it."
        )
    if frame.labels is None:
        assert picture.cloud is not None
        pose = picture.image.seen_from(dataset.world_from_sensor(picture.cloud)).camera_from_sensor
        assert pose is not None
        labels = (dataset.labels(picture.cloud) or Boxes.create()).transformed(pose)
        frame = replace(frame, labels=labels, mask=None)
    record = {
        "id": picture.id,
        "file_name": name,
        "sensor": f"{frame.unit}/{frame.sensor}",
        "stamp_ns": frame.stamp_ns,
        "sequence": dataset.sequence_of(frame.stamp_ns),
        **{k: v for k, v in lens_fields(frame.lens).items() if k != "type" and v is not None},
        "world_from_camera": frame.world_from_sensor.tolist(),
    }
    return record, *_annotations(frame, picture.id, min_points)


def _annotations(
    frame: CameraFrame, image_id: int, min_points: int
) -> tuple[list[_Annotation], Dropped]:
    labels, annotations, dropped = frame.labels, [], Dropped()
    assert labels is not None
    boxes_px = np.full((len(labels), 4), np.nan) if frame.boxes_px is None else frame.boxes_px
    is_given = np.isfinite(boxes_px).all(axis=1, keepdims=True)
    # COCO counts from the first pixel's corner, and polecast from its centre.
    boxes_px = np.where(is_given, boxes_px, projected_boxes_px(frame.lens, labels)) + 0.5
    runs = None if frame.mask is None else _runs(frame.mask)
    for row, (left, top, right, bottom) in enumerate(boxes_px.tolist()):
        if not (right > left and bottom > top):
            dropped["boxes that are out of view"] += 1
            continue
        shape: dict[str, Any] = {"area": round((right - left) * (bottom - top), 2)}
        if runs is not None:
            counts = _run_lengths(*runs, row + 1)
            size = [frame.lens.height, frame.lens.width]
            shape = {"area": sum(counts[1::2]), "segmentation": {"size": size, "counts": counts}}
        is_hidden = not shape["area"] or (frame.boxes_px is not None and labels.points[row] == 0)
        if is_hidden or labels.points[row] < min_points:
            dropped["boxes with too few pixels or points"] += 1
            continue
        known = {"visibility": labels.visibility[row].item(), "score": labels.score[row].item()}
        annotations.append(
            {
                "image_id": image_id,
                "category_id": _CATEGORY_IDS[labels.class_name[row]],
                "bbox": [round(px, 2) for px in (left, top, right - left, bottom - top)],
                "iscrowd": 0,
                **({"track_id": int(labels.id[row])} if labels.id[row] >= 0 else {}),
                **{key: value for key, value in known.items() if math.isfinite(value)},
                **shape,
            }
        )
    return annotations, dropped


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (R + 1,) bounds and (R,) values of a mask's runs, column by column."""
    flat = mask.ravel(order="F")
    bounds = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1, [len(flat)]])
    return bounds, flat[bounds[:-1]]


def _run_lengths(bounds: np.ndarray, values: np.ndarray, value: int) -> list[int]:
    """Return COCO's uncompressed run-length code of one value, which starts with a run without."""
    chosen = np.flatnonzero(values == value)
    edges = np.column_stack([bounds[chosen], bounds[chosen + 1]]).ravel()
    counts: list[int] = np.diff(edges, prepend=0, append=bounds[-1]).tolist()
    return counts if counts[-1] else counts[:-1]


def _instances_text(images: list[str], annotations: list[str]) -> str:
    categories = [json_text({"id": id, "name": name}) for name, id in _CATEGORY_IDS.items()]
    lists = {"categories": categories, "images": images, "annotations": annotations}
    parts = [f'"{key}": [\n' + ",\n".join(rows) + "\n]" for key, rows in lists.items()]
    info = json_text({"description": f"Exported by polecast {__version__}"})
    return f'{{"info": {info},\n"licenses": [],\n' + ",\n".join(parts) + "}\n"
