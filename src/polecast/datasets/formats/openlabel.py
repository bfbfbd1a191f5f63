"""ASAM OpenLABEL: a file for each cloud, as in TUMTraf, or one with many frames, as in OSDaR23."""

import contextlib
import functools
import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path, PurePosixPath
from typing import Any

from polecast.core.errors import PolecastError
from polecast.datasets.formats.openlabel_frame import image_names, read_frame
from polecast.datasets.importing.source import (
    IMAGE_SUFFIXES,
    NO_CLOUD,
    Details,
    Skipped,
    SourceFrame,
    files,
    folders,
    load_json,
    reading,
    split_in,
    stamp_in,
)

log = logging.getLogger(__name__)
_CLOUD_SUFFIXES = (".pcd", ".ply", ".bin")
_NEW_SEQUENCE_AFTER_NS = 60 * 10**9
_UNIX_TIME_FROM_NS = 10**17  # smaller stamps count from the start of their file


@dataclass(frozen=True)
class _Entry:
    """Where a cloud's labels are, and what they say of the cloud."""

    path: Path | None = None
    key: str | None = None  # None for a file's only frame
    stream: str = ""
    stamp_ns: int | None = None


class _Index:
    """The files under the root, by the names that documents give them."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        for path in paths:
            self._by_name[path.name].append(path)

    def find(self, uri: str, document: Path) -> Path | None:
        """The file that the URI names from the document's folder, or else the nearest by name."""
        name = PurePosixPath(uri.replace("\\", "/").lstrip("/"))
        found = self._by_name.get(name.name, [])
        if (exact := Path(os.path.normpath(document.parent / name))) in found:
            return exact
        found = [path for path in found if path.parent.name == name.parent.name] or found
        shared = [len({*path.parents} & {*document.parents}) for path in found]
        is_clear = shared.count(max(shared, default=0)) == 1
        return found[shared.index(max(shared))] if is_clear else None


def is_openlabel(path: Path) -> bool:
    """Return whether a JSON file starts as an OpenLABEL document does, in any Unicode encoding."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return b'"openlabel"' in file.read(8000).replace(b"\0", b"").lower()
    return False


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    """Clouds, labels and images are matched by name, wherever they lie under the root."""
    places = list(folders(root, 4))
    documents = [path for folder in places for path in files(folder, ".json").values()]
    if not any(is_openlabel(path) for path in documents):
        return
    # Other kinds of cloud beside PCD files are most often copies of them.
    clouds = [path for folder in places for path in files(folder, ".pcd").values()] or [
        path for folder in places for path in files(folder, *_CLOUD_SUFFIXES).values()
    ]
    images = _Index(path for folder in places for path in files(folder, *IMAGE_SUFFIXES).values())
    load = functools.lru_cache(maxsize=2)(load_json)  # a document of many frames is large

    stems = {cloud.stem for cloud in clouds}
    named = {(split_in(p.parent, root), p.stem): p for p in documents if p.stem in stems}
    others = [p for p in documents if p.stem not in stems and is_openlabel(p)]
    # TUMTraf labels its pictures in files of their own.
    others = [path for path in others if not (stamp_in(path.stem) and "camera" in path.stem)]
    paired = {
        cloud: path
        for cloud in clouds
        if (path := named.get((split_in(cloud.parent, root), cloud.stem)))
    }
    is_openlabel_set = any(map(is_openlabel, paired.values())) or any(
        stamp_in(p.stem) for p in others
    )
    entries = {cloud: _Entry(path) for cloud, path in paired.items()}
    entries = _listed_clouds(others, clouds, load, skipped, entries)
    if clouds and not (is_openlabel_set or len(entries) > len(paired)):
        skipped.clear()  # the clouds may have labels of another kind
        return
    streams = {cloud.parent: entry.stream for cloud, entry in entries.items()}
    for cloud in (cloud for cloud in clouds if cloud not in entries):
        stream = streams.get(cloud.parent, "")
        # OSDaR23 puts a frame's number before its time.
        stamp_ns = stamp_in(cloud.stem.partition("_")[2]) if stream else None
        entries[cloud] = _Entry(stream=stream, stamp_ns=stamp_ns)
    entries = {
        cloud: entry if (ns := stamp_in(cloud.stem)) is None else replace(entry, stamp_ns=ns)
        for cloud, entry in entries.items()
    }

    # A small time in a document counts from that document's start, so it names no sequence.
    timed = {
        cloud: entry.stamp_ns
        for cloud, entry in entries.items()
        if entry.stamp_ns is not None
        and (entry.stamp_ns >= _UNIX_TIME_FROM_NS or stamp_in(cloud.stem) is not None)
    }
    sequences = _sequences(timed.values())
    # A document's frames stay together, so that it is parsed once.
    for cloud, entry in sorted(
        entries.items(),
        key=lambda item: (str(item[1].path) if item[1].key else "", item[1].stamp_ns or 0),
    ):
        name = re.sub(r"^[\d._-]+", "", cloud.stem) if stamp_in(cloud.stem) is not None else ""
        unit, _, sensor = ("", "", entry.stream) if entry.stream else name.partition("_")
        sequence = "untimed" if sequences else "0"
        if entry.path and entry.key:
            sequence = "-".join(entry.path.relative_to(root).with_suffix("").parts)
        yield SourceFrame(
            unit,
            sensor,
            cloud,
            functools.partial(_details, entry, entry.stream or name.lower(), load, images),
            entry.stamp_ns,
            sequences[timed[cloud]] if cloud in timed else sequence,
            split_in(cloud.parent, root),
            int(entry.key) if entry.key and re.fullmatch(r"\d{1,9}", entry.key) else None,
            origin_is_sensor=False,
            label_file=entry.path,
        )


def _sequences(stamps_ns: Iterable[int]) -> dict[int, str]:
    """Return the sequence of each time. A long pause starts a new one."""
    names: dict[int, str] = {}
    sequence, last_ns = 0, None
    for stamp_ns in sorted(stamps_ns):
        sequence += last_ns is not None and stamp_ns - last_ns > _NEW_SEQUENCE_AFTER_NS
        names[stamp_ns], last_ns = str(sequence), stamp_ns
    return names


def _listed_clouds(
    documents: list[Path],
    clouds: list[Path],
    load: Callable[[Path], Any],
    skipped: Skipped,
    known: dict[Path, _Entry],
) -> dict[Path, _Entry]:
    """Add to `known` the clouds that the frames of these documents name."""
    index, entries = _Index(clouds), dict(known)
    for path in documents:
        try:
            with reading(path):
                pairs = list(_pairs(path, load(path)["openlabel"], clouds, index))
        except PolecastError as error:
            skipped.name("unreadable labels or calibrations (kept unlabelled)", [error])
            skipped.paths.add(path)
            log.warning("%s", error)
            continue
        present = [(cloud, entry) for cloud, entry in pairs if cloud]
        if present:
            skipped["frames listed but absent"] += len(pairs) - len(present)
        else:
            skipped.name(NO_CLOUD, [path])
        for cloud, entry in present:
            if entries.setdefault(cloud, entry) is not entry:
                skipped.name("further labels for a cloud that has some", [path])
    return entries


def _pairs(
    path: Path, data: dict[str, Any], clouds: list[Path], index: _Index
) -> Iterator[tuple[Path | None, _Entry]]:
    """Yield each cloud that a document's frames name, or None in its place if it is absent."""
    frames, unnamed = data.get("frames") or {}, []
    for key, frame in frames.items():
        properties = frame.get("frame_properties") or {}
        entry = _Entry(path, key, stamp_ns=_stamp_ns(properties.get("timestamp")))
        found = []
        for name, stream in (properties.get("streams") or {}).items():
            kind = (data.get("streams") or {}).get(name, {}).get("type", "lidar")
            if kind != "radar" and (stream.get("uri") or "").lower().endswith(_CLOUD_SUFFIXES):
                sync = stream.get("stream_properties", {}).get("sync", {})
                stamp_ns = _stamp_ns(sync.get("timestamp")) or entry.stamp_ns
                found.append((stream["uri"], replace(entry, stream=name, stamp_ns=stamp_ns)))
        names = properties.get("point_cloud_file_names") or [
            properties.get("point_cloud_file_name")
        ]
        found = found or [(name, entry) for name in names if name]
        yield from ((index.find(uri, path), one) for uri, one in found)
        unnamed += [] if found else [entry]
    if len(frames) < 2 or len(unnamed) < len(frames):
        yield from ((None, entry) for entry in unnamed)
        return
    # No frame names a cloud, so the clouds' names must be the frames' times or numbers.
    near = [cloud for cloud in clouds if cloud.is_relative_to(path.parent)] or clouds
    by_ms = {round(ns, -6): cloud for cloud in near if (ns := stamp_in(cloud.stem))}
    by_number = {str(int(cloud.stem)): cloud for cloud in near if cloud.stem.isdecimal()}
    is_numbered = len(by_number) == len(near) and {*by_number} == {*frames}
    for entry in unnamed:
        timed = by_ms.get(round(entry.stamp_ns or 0, -6)) if len(by_ms) == len(near) else None
        yield timed or (by_number[str(entry.key)] if is_numbered else None), entry


def _stamp_ns(given: Any) -> int | None:
    """From seconds, a Unix time in a finer unit, or a date, which is UTC if it names no zone."""
    text = str(given).strip()
    if re.fullmatch(r"\d{1,19}(\.\d*)?", text):
        seconds = Decimal(text)
        return int(seconds * 10**9) if seconds < 9 * 10**9 else stamp_in(str(int(seconds)))
    with contextlib.suppress(ValueError):
        time = datetime.fromisoformat(text)
        microseconds = round(time.replace(tzinfo=time.tzinfo or UTC).timestamp() * 10**6)
        return microseconds * 1000 if 0 <= microseconds < 9 * 10**15 else None
    return None


def _details(
    entry: _Entry, sensor: str, load: Callable[[Path], Any], images: _Index, skipped: Skipped
) -> Details:
    if entry.path is None:
        return Details()
    with reading(entry.path):
        data = load(entry.path)["openlabel"]
        frames = data.get("frames") or {}
        if entry.key is None and len(frames) > 1:
            raise ValueError(
                f"it has {len(frames)} frames, but the name of one cloud; give it another name"
            )
        key = entry.key or next(iter(frames), "")
        names = image_names((frames.get(key) or {}).get("frame_properties") or {})
        present = {name: path for name in names if (path := images.find(name, entry.path))}
        return read_frame(data, key, sensor, present, skipped)
