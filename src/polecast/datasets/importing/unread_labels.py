"""The naming of label files that no reader took, so that no import loses its labels in silence."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from polecast.datasets.importing.source import (
    IMAGE_SUFFIXES,
    NO_CLOUD,
    Skipped,
    SourceFrame,
    folders,
)

log = logging.getLogger(__name__)
UNREAD = "possible label files that were not read"
_TEXT = (".txt", ".json", ".jsonl", ".xml", ".yaml", ".yml", ".csv", ".tsv")
_CLOUDS = (".pcd", ".ply", ".bin", ".las", ".laz", ".pcap", ".pcapng")
_NO_LABELS = (*IMAGE_SUFFIXES, ".bmp", ".tif", ".tiff", ".mp4", ".md", ".pdf", ".html", ".py")
_LABEL_NAME = re.compile(r"(?<!un)label|anno|tracklet|box|cuboid|object|truth|(\b|_)gt(\b|_)")
_LABEL_TEXT = re.compile(rb"cuboid|box|annotation|openlabel|tracklet|dimensions|length.*width")
_OTHER_NAME = re.compile(r"calib|pose|oxts|planes|imagesets|split|timestamp|readme|licen[cs]e")


def name_unread_labels(
    source: Path,
    out: Path,
    frames: Sequence[SourceFrame],
    without_boxes: Sequence[SourceFrame],
    skipped: Skipped,
) -> None:
    """Count and name the files that may hold the labels that some frames lack.

    Args:
        source: The file or folder that was imported.
        out: The new dataset's folder, which may lie within the source.
        frames: All the source's frames.
        without_boxes: The frames that gave no box.
        skipped: The counts to add to.
    """
    has_no_boxes = len(without_boxes) == len(frames)
    lacking = [f for f in without_boxes if has_no_boxes or not (f.label_file or f.split == "test")]
    if not lacking:
        return
    label_files = {frame.label_file for frame in frames if frame.label_file}
    label_folders = {(path.parent, path.suffix) for path in label_files}
    known = skipped.paths | label_files | {frame.cloud for frame in frames}
    stems = {frame.cloud.stem for frame in lacking if not frame.label_file}
    lacking_clouds = {frame.cloud for frame in lacking}
    with_labels = {(f.unit, f.sensor) for f in frames if f.cloud not in lacking_clouds}
    has_bare_sensor = any((frame.unit, frame.sensor) not in with_labels for frame in lacking)
    root = source.parent if source.is_file() else source

    def may_hold_labels(path: Path) -> bool:
        name = path.relative_to(root).as_posix().lower()
        if path in known or (_OTHER_NAME.search(name) and not _LABEL_NAME.search(path.name)):
            return False
        if path.suffix.lower() in _CLOUDS and not _LABEL_NAME.search(path.parent.name.lower()):
            return False
        if stems & {path.stem, path.name.partition(".")[0]}:
            return True
        if source.is_file() or not has_bare_sensor or (path.parent, path.suffix) in label_folders:
            return False
        return bool(_LABEL_NAME.search(name)) or (has_no_boxes and _mentions_boxes(path))

    unread = [p for p in _data_files(root, 0 if source.is_file() else 4, out) if may_hold_labels(p)]
    skipped.name(UNREAD, unread)
    if unread:
        log.warning(
            "%s may hold labels, but `import` does not know the form or the place. Convert the "
            "labels to one of the formats in docs/formats.md, with a file named as each cloud is.",
            _listed(unread, len(unread)),
        )
    elif has_no_boxes and skipped[NO_CLOUD]:
        log.warning(
            "No cloud goes with %s. Name each label file as its cloud is named.",
            _listed(skipped.named[NO_CLOUD], skipped[NO_CLOUD]),
        )
    elif has_no_boxes and label_files:
        log.warning("No 3D box came from %s.", _listed(sorted(label_files), len(label_files)))


def _data_files(root: Path, depth: int, out: Path) -> Iterator[Path]:
    for folder in folders(root, depth):
        if not folder.resolve().is_relative_to(out.resolve()):
            for path in sorted(folder.iterdir()):
                if path.suffix.lower() not in _NO_LABELS and path.name[0] != ".":
                    yield from [path] * path.is_file()


def _mentions_boxes(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix.lower() in _TEXT and bool(
                _LABEL_TEXT.search(file.read(4096).lower())
            )
    except OSError:
        return False


def _listed(paths: Sequence[object], count: int) -> str:
    return ", ".join(map(str, paths[:3])) + (f" and {count - 3:,} more" if count > 3 else "")
