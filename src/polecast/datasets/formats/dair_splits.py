"""DAIR-V2X's split files. Its sets reuse the same frame ids, so the right file must be chosen."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from polecast.datasets.importing.source import Skipped, child, files, load_json, reading
from polecast.datasets.splits import NAMES

log = logging.getLogger(__name__)


def frame_id(record: dict[str, Any]) -> str:
    """Return the id by which the kit finds an index's record in a split file."""
    path = record.get("image_path") or record["pointcloud_path"]
    return str(record.get("frame_id") or Path(path.replace("\\", "/")).stem)


def read_splits(
    side: Path, records: Sequence[dict[str, Any]], is_pole: bool, skipped: Skipped
) -> dict[str, str]:
    """Return each frame id's split, from the file that was made for this side of this set."""
    name, other = ("infrastructure", "vehicle") if is_pole else ("vehicle", "infrastructure")
    is_v2x_seq = "sequence_id" in records[0]
    is_cooperative = "single" not in side.resolve().name and (
        is_v2x_seq or "batch_id" in records[0]
    )
    ids, options = {frame_id(record) for record in records}, []
    for distance, path in _split_files(side.resolve()):
        lists, stem = load_json(path), path.stem.lower()
        if not isinstance(lists, dict):
            continue
        with reading(path):
            if is_nested := f"{name}_split" in lists:
                lists = lists[f"{name}_split"]
            elif other in stem and name not in stem:
                continue
            splits = {str(id): split for split in NAMES for id in lists.get(split, ())}
        if is_nested:
            is_for_this_set = is_cooperative and ("spd" in stem) == is_v2x_seq
        else:
            is_for_this_set = not (is_cooperative and "single" in stem)
        rank = (is_for_this_set, -distance, len(ids & {*splits}))
        options.append((rank, path, splits))
    useful = [option for option in options if option[0][-1]]
    if not useful:
        skipped.name("split files that list none of a side's frames", [o[1] for o in options])
        return {}
    (is_for_this_set, *_), path, splits = max(useful, key=lambda option: option[0])
    if not is_for_this_set:
        log.warning(
            "%s gives the splits of %s, but seems to be for another of DAIR-V2X's sets. If it is, "
            "put the right file in its place.",
            path,
            side,
        )
    return splits


def _split_files(side: Path) -> Iterator[tuple[int, Path]]:
    """Look in and beside the side's folder, and in the kit's `split_datas` further up."""
    for distance, folder in enumerate([side, *side.parents][:4]):
        places = (
            [folder, child(folder, "split_datas")] if distance < 2 else [folder / "split_datas"]
        )
        for place in (place for place in places if place and place.is_dir()):
            found = files(place, ".json").items()
            yield from ((distance, path) for stem, path in found if "split" in stem.lower())
