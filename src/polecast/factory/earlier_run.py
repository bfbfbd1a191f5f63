"""What `generate` finds in its folder: the frames to keep, to make again, or to replace."""

import functools
import logging
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.claims import Output, listed
from polecast.core.files.fingerprints import Fingerprint, fingerprint, is_blank
from polecast.core.files.folders import KEPT_NAME, contents, remove_empty_folders
from polecast.core.files.unfinished import mark_path
from polecast.core.files.written import WrittenFiles
from polecast.datasets import writer
from polecast.datasets.damage import is_broken, is_unreadable_text
from polecast.datasets.images import DEPTH_SUFFIX, MASK_SUFFIX
from polecast.datasets.manifest import MANIFEST_NAME, Manifest
from polecast.factory.identity import continued, require_generated
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Camera, Sensor
from polecast.scenarios.units import Unit, Vehicle

log = logging.getLogger(__name__)


class EarlierRun:
    """The folder as it was before this run. Making one changes nothing, and refuses other data.

    A frame is simulated again if one of its files is missing or may be damaged. The writer then
    replaces only a file that is a remnant of the new one, so an edit beside a damaged file stays.

    Attributes:
        manifest: The manifest that the dataset will have.
        replaced: The paths from the folder of the frames' files that `overwrite` removes.
    """

    def __init__(self, root: Path, planned: Manifest, overwrite: bool) -> None:
        self._root = root
        self._overwrite = overwrite
        self._is_unfinished = mark_path(root, "generate").exists()
        writer.refuse_unfinished(root, but="generate")
        if root.is_file():
            writer.existing_manifest(root)
        self._written = WrittenFiles(root)
        self._old = self._old_manifest(planned)
        self.manifest = planned
        if self._old and overwrite:
            require_generated(root, self._old)
        elif self._old:
            self.manifest = continued(root, self._old, planned)
        old_keys = {info.key for info in self._old.sensors} if self._old else set()
        self._keys = old_keys | {info.key for info in self.manifest.sensors}
        writer.refuse_other_datasets(root, self._keys)
        self.replaced: list[str] = []
        if overwrite:
            self.replaced = self._frame_files(self._keys)
            if self._old:
                self._require_no_frames(self._keys - old_keys)
        self._broken: list[str] = []
        self._edited: list[str] = []
        self._in_doubt: dict[
            str, Fingerprint | None
        ] = {}  # each file's fingerprint, if it is there

    def _old_manifest(self, planned: Manifest) -> Manifest | None:
        path = self._root / MANIFEST_NAME
        if path.is_file() and is_blank(path):
            self._require_replaceable_manifest(planned)
            return None
        if not path.exists() and self._is_unfinished:
            # `overwrite` may have been stopped before it wrote the new manifest.
            others = contents(self._root) - {mark_path(self._root, "generate").name, KEPT_NAME}
            if not others or self._overwrite:
                return None
        return writer.existing_manifest(self._root)

    def _require_replaceable_manifest(self, planned: Manifest) -> None:
        """Raise unless the blank manifest is known to have been this one, or may be replaced."""
        problem = f"{self._root / MANIFEST_NAME} is empty or zeroed, as after a power cut"
        if self._written.command not in ("generate", None):
            raise PolecastError(
                f"{problem}, and `polecast {self._written.command}` made this dataset. Choose "
                "another folder."
            )
        new = fingerprint(MANIFEST_NAME, [planned.to_json().encode()])
        if not self._overwrite and new not in self._written.versions(MANIFEST_NAME):
            raise PolecastError(
                f"{problem}, so the scenario of these frames is unknown. Give --overwrite to make "
                "the dataset again, or choose another folder."
            )

    def _frame_files(self, keys: set[str]) -> list[str]:
        return [name for key in sorted(keys) for name in writer.frame_files(self._root, key)]

    def _require_no_frames(self, unlisted_keys: set[str]) -> None:
        for name in self._frame_files(unlisted_keys):
            raise PolecastError(
                f"{(self._root / name).parent} holds frames that dataset.json does not list. Move "
                "them, or choose another folder."
            )

    def missing(self, seeded: list[Scenario], count: int) -> list[np.ndarray]:
        """For each sequence, (frames, sensors) bool: the frames that are to be simulated."""
        stored = functools.cache(lambda key: set(writer.frame_files(self._root, key)))
        is_new = self._overwrite or not contents(self._root)
        missing = []
        for scenario, sequence in zip(seeded, self.manifest.sequences, strict=True):
            counts = [scenario.frames_of(sensor, count) for _, sensor in scenario.sensors()]
            lacking = np.arange(max(counts))[:, None] < counts
            missing.append(lacking)
            for column, (unit, sensor) in enumerate(() if is_new else scenario.sensors()):
                key = f"{unit.name}/{sensor.name}"
                suffixes = _suffixes(unit, sensor)
                for index in range(counts[column]):
                    stamp_ns = sequence.start_ns + scenario.frame_time_ns(index, sensor)
                    names = [f"{key}/{stamp_ns:019d}{suffix}" for suffix in suffixes]
                    lacking[index, column] = self._needs_work(names, stored(key))
        return missing

    def _needs_work(self, names: list[str], stored: set[str]) -> bool:
        """Look at one frame's files, of which the cloud or the picture is the last."""
        present = [name for name in names if name in stored]
        changed = [name for name in present if not self._written.seems_as_written(name)]
        self._edited += [name for name in changed if name in self._written]
        self._broken += [name for name in changed if is_broken(self._root / name)]
        if present == names and not any(map(self._may_be_damaged, changed)):
            return False
        self._in_doubt |= {name: self._fingerprint(name) for name in changed}
        # Files that are only in a journal belong to a frame that a kill kept from being whole.
        was_whole = names[-1] in stored or any(name not in self._written for name in present)
        for name in names:
            was_there = was_whole or self._written.is_synced(name)
            if was_there and name not in stored:
                self._in_doubt[name] = None
        return True

    def _may_be_damaged(self, name: str) -> bool:
        """Return whether a file that is not as it was written may be anything but an edit."""
        path = self._root / name
        has_full_list = self._written.command is not None
        if self._is_unfinished and has_full_list and not self._written.is_synced(name):
            return True
        if path.suffix in (".txt", ".json"):
            return is_unreadable_text(path)
        sizes = [one.size for one in self._written.versions(name)]
        return path.stat().st_size in sizes or is_broken(path)

    def _fingerprint(self, name: str) -> Fingerprint:
        return fingerprint(name, [(self._root / name).read_bytes()])

    def begin(self, output: Output) -> None:
        """Make the first changes to the folder, up to writing the manifest."""
        root = self._root
        output.begin()
        if self._overwrite:
            self._remove_old_dataset(output)
        for name in self._broken:
            (root / name).unlink()
        if not self._overwrite and self._is_manifest_edited():
            if self._old == self.manifest:
                for info in self.manifest.sensors:
                    (root / info.key).mkdir(parents=True, exist_ok=True)
                return
            output.set_aside(MANIFEST_NAME, as_copy=True)  # unknown keys will be lost
        elif not self._overwrite and not self._old and (root / MANIFEST_NAME).exists():
            log.warning("%s was damaged, and is made again.", root / MANIFEST_NAME)
        writer.write_manifest(root, self.manifest)

    def _is_manifest_edited(self) -> bool:
        if self._old is None:
            return False
        if MANIFEST_NAME in self._written:
            return not self._written.is_as_written(MANIFEST_NAME)
        return (self._root / MANIFEST_NAME).read_bytes() != self._old.to_json().encode()

    def _remove_old_dataset(self, output: Output) -> None:
        # Where no list tells an edit from what was generated, `overwrite` takes the listed sensors.
        is_unlisted_ours = self._old is not None and self._written.command is None
        for name in self.replaced:
            if name in self._written:
                continue
            if is_unlisted_ours:
                (self._root / name).unlink()
            else:
                output.set_aside(name)
        for key in self._keys:
            remove_empty_folders(self._root / key.split("/")[0])
        output.clear()

    def report(self) -> None:
        """Name every file that was made again, and say which edited ones were kept."""
        made_again = set()
        for name, before in self._in_doubt.items():
            path = self._root / name
            if before is None:
                log.warning("%s was missing, and was made again.", path)
            elif before != self._fingerprint(name):
                log.warning("%s was damaged, and was made again.", path)
                made_again.add(name)
            elif is_unreadable_text(path):
                log.warning(
                    "%s cannot be read, and is kept because it may hold an edit. Correct it, or "
                    "delete it and run this command again.", path,
                )  # fmt: skip
        if kept := [name for name in self._edited if name not in made_again]:
            log.info(
                "These files have changed since they were generated, and are kept: %s. To have one "
                "made again, delete it.", listed(kept),
            )  # fmt: skip


def _suffixes(unit: Unit | Vehicle, sensor: Sensor) -> list[str]:
    """Return the suffixes of a frame's files, with that of the cloud or the picture last."""
    if isinstance(sensor, Camera):
        return [".txt", DEPTH_SUFFIX, MASK_SUFFIX, f".{sensor.image_format}"]
    return [".txt", ".json", ".pcd"] if isinstance(unit, Vehicle) else [".txt", ".pcd"]
