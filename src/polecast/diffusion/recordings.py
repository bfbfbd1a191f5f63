"""Reads the views of datasets for training, and draws instants with their context at random."""

import functools
import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from polecast.core.errors import PolecastError
from polecast.core.files.pictures import decode
from polecast.core.files.text import read_bytes
from polecast.core.geometry.boxes import Boxes
from polecast.core.running.progress import Progress
from polecast.datasets.images import CameraImage
from polecast.datasets.labels import read_labels
from polecast.datasets.reader import SAME_INSTANT_NS, Dataset
from polecast.diffusion.config import CameraPreset
from polecast.diffusion.geometry import Camera, overlap, target_views
from polecast.diffusion.network import Instant
from polecast.diffusion.road_map import RoadMap, map_in_view
from polecast.diffusion.views import (
    UNKNOWN,
    View,
    setting_of,
    shown_boxes,
)
from polecast.scenarios.load import load_scenario

log = logging.getLogger(__name__)
_CACHE_BYTES = 1.5e9
_NIGHT_LEVEL = 50  # a real picture whose mean is darker counts as taken at night
_HISTORY_NS = 2 * 10**9
_WITHOUT_CONTEXT, _WITHOUT_CONDITIONS, _WITHOUT_PART = 0.4, 0.05, 0.15
# A view with no box is kept by this chance, and one with this share of its pixels on boxes always.
_EMPTY_CHANCE, _BUSY_SHARE = 0.2, 0.1


class _Picture(NamedTuple):
    image: CameraImage
    camera: Camera
    cloud: int | None  # the frame whose labels it takes, if it has none of its own


class Recording:
    """The labelled pictures of one sequence, by instant."""

    def __init__(self, dataset: Dataset, seed: int | None, pictures: list[_Picture]) -> None:
        self.dataset, self.instants = dataset, list[list[_Picture]]()
        for picture in sorted(pictures, key=lambda one: one.image.stamp_ns):
            last = self.instants[-1] if self.instants else []
            is_near = last and picture.image.stamp_ns - last[0].image.stamp_ns <= SAME_INSTANT_NS
            if is_near and all(one.image.path.parent != picture.image.path.parent for one in last):
                last.append(picture)
            else:
                self.instants.append([picture])
        self.stamps_ns = np.array([instant[0].image.stamp_ns for instant in self.instants])
        self.map: RoadMap | None = None
        self.setting = None
        if dataset.manifest.scenario and "sha256" in dataset.manifest.origin:  # we simulated it
            try:
                scenario = load_scenario(
                    dataset.manifest.scenario, {} if seed is None else {"seed": seed}
                )
                self.setting, road_map = setting_of(scenario.weather), RoadMap(scenario)
                self.map = road_map if len(road_map.pieces.id) else None
            except PolecastError as error:
                log.warning("%s: its map is not used, because %s", dataset.root, error)

    def labels(self, picture: _Picture) -> Boxes:
        if picture.cloud is None:
            return read_labels(picture.image.path.with_suffix(".txt"))
        labels = self.dataset.labels(picture.cloud)
        assert labels is not None and picture.image.camera_from_sensor is not None
        return labels.transformed(picture.image.camera_from_sensor)


class TrainingViews:
    """All sequences of the training data. Views are read when they are drawn, and then kept."""

    def __init__(
        self, datasets: Sequence[Dataset], preset: CameraPreset, progress: Progress
    ) -> None:
        self._preset, self.recordings = preset, list[Recording]()
        for done, dataset in enumerate(datasets, 1):
            self.recordings += _recordings(dataset, preset.size_px)
            progress("Datasets", done, len(datasets))
        self._ends = np.cumsum([len(recording.instants) for recording in self.recordings])
        views = int(_CACHE_BYTES / (4 * np.prod(preset.size_px) + 20_000))
        self.view = functools.lru_cache(views)(self._read)
        self._map = functools.lru_cache(4096)(map_in_view)

    def draw(self, rng: np.random.Generator) -> Instant:
        """Draw views that overlap, and context frames from before or after them, near or far."""
        r, k, first = self._draw_view(rng)
        recording, preset = self.recordings[r], self._preset
        cameras = [picture.camera for picture in recording.instants[k]]
        # Each further view is drawn by its overlap with the first.
        odds = np.array([overlap(cameras[first], camera) + 1e-3 for camera in cameras]) ** 2
        others = [
            c for c in np.argsort(rng.exponential(size=len(odds)) / odds).tolist() if c != first
        ]
        chosen = [first, *others][: preset.views_an_instant]

        context = []
        apart_ns = np.abs(recording.stamps_ns - recording.stamps_ns[k])
        count = 0 if rng.random() < _WITHOUT_CONTEXT else rng.integers(preset.context_frames) + 1
        for frame in range(count if len(apart_ns) > 1 else 0):
            is_allowed = np.arange(len(apart_ns)) != k
            if frame == 0 and (is_allowed & (apart_ns <= _HISTORY_NS)).any():
                is_allowed &= apart_ns <= _HISTORY_NS
            j = int(rng.choice(np.flatnonzero(is_allowed)))
            keys = [picture.camera for picture in recording.instants[j]]
            best = itertools.chain(*(target_views(cameras[c], keys, 1) for c in chosen))
            context.append([self.view(r, j, c) for c in dict.fromkeys(best)])
        return Instant(
            [self.view(r, k, c) for c in chosen],
            context,
            is_conditioned=rng.random() > _WITHOUT_CONDITIONS,
            uses_cross_view=rng.random() > _WITHOUT_PART,
            uses_identity=rng.random() > _WITHOUT_PART,
        )

    def _draw_view(self, rng: np.random.Generator) -> tuple[int, int, int]:
        """Return a recording, an instant and a camera. An empty street teaches little."""
        while True:
            number = int(rng.integers(self._ends[-1]))
            r = int(np.searchsorted(self._ends, number, side="right"))
            k = number - int(self._ends[r]) + len(self.recordings[r].instants)
            c = int(rng.integers(len(self.recordings[r].instants[k])))
            if rng.random() < _EMPTY_CHANCE + self.view(r, k, c).covered.mean() / _BUSY_SHARE:
                return r, k, c

    def _read(self, r: int, k: int, c: int) -> View:
        recording = self.recordings[r]
        picture = recording.instants[k][c]
        pixels = resized(
            decode(read_bytes(picture.image.path), picture.image.path), self._preset.size_px
        )
        labels, camera = recording.labels(picture), picture.camera
        up = camera.world_from_camera[2, :3]
        if recording.setting is None and len(labels):  # an import's world need not be level
            up = labels.rotations()[:, :, 2].mean(axis=0)
        setting = recording.setting or (UNKNOWN, "night" if pixels.mean() < _NIGHT_LEVEL else "day")
        pieces, ground = self._map(recording.map, camera)
        return View(camera, shown_boxes(labels, camera.lens), pieces, setting, up, pixels, ground)


def resized(colour: np.ndarray, size_px: tuple[int, int]) -> np.ndarray:
    """Resize a picture. Shrinking averages, and enlarging is bicubic."""
    kind = Image.Resampling.BOX if size_px[0] < colour.shape[1] else Image.Resampling.BICUBIC
    return np.array(Image.fromarray(colour).resize(size_px, kind))


def _recordings(dataset: Dataset, size_px: tuple[int, int]) -> list[Recording]:
    infos = {info.key: info for info in dataset.manifest.sensors}
    found: dict[Path, _Picture] = {}

    def add(image: CameraImage, cloud: int | None) -> None:
        info = infos[f"{image.unit}/{image.camera}"]
        world = info.unit if info.has_local_pose else "" if info.world_from_sensor else info.key
        camera = Camera.create(image.lens.resized(*size_px), image.world_from_camera, world)
        found.setdefault(image.path, _Picture(image, camera, cloud))

    for image in dataset.pictures:
        if image.path.with_suffix(".txt").exists():
            add(image, None)
    for index in range(len(dataset) if len(found) < len(dataset.pictures) else 0):
        for image in dataset.images(index) if dataset.is_labelled(index) else ():
            add(image, index)
    if not found:
        raise PolecastError(
            f"{dataset.root} has no pictures with boxes, of their own or from a calibrated LiDAR. "
            "Give a labelled dataset with cameras."
        )
    if (left_out := len(dataset.pictures) - len(found)) > 0:
        log.warning("%s: left out %d pictures that have no labels.", dataset.root, left_out)
    by_name: dict[str, list[_Picture]] = {}
    for picture in found.values():
        by_name.setdefault(dataset.sequence_of(picture.image.stamp_ns), []).append(picture)
    sequences = dataset.manifest.sequences
    return [
        Recording(dataset, one.seed, by_name[one.name]) for one in sequences if one.name in by_name
    ]
