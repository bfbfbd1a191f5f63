"""Paints a sequence's pictures with a camera model, instant by instant."""

import functools
import hashlib
import itertools
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.pictures import decode
from polecast.core.files.text import read_bytes
from polecast.core.geometry.boxes import Boxes
from polecast.core.running.progress import Progress
from polecast.datasets import writer
from polecast.datasets.labels import read_labels
from polecast.datasets.reader import frame_path
from polecast.diffusion.config import CONFIG_NAME, WEIGHTS_NAME
from polecast.diffusion.geometry import Camera
from polecast.diffusion.model import CameraModel
from polecast.diffusion.network import Instant
from polecast.diffusion.recordings import resized
from polecast.diffusion.road_map import RoadMap, map_in_view
from polecast.diffusion.views import (
    SETTINGS,
    UNKNOWN,
    View,
    setting_of,
    shown_boxes,
)
from polecast.factory.schedule import Missing
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream_key
from polecast.scenarios.world import build_world
from polecast.sensors.camera.simulated_camera import SimulatedCamera
from polecast.sensors.scene import SensorScene

log = logging.getLogger(__name__)


class _Picture(NamedTuple):
    """One picture of a sequence."""

    time_ns: int
    camera: int
    number: int


class SequencePainter:
    """A camera model, and the setting in which it paints one scenario."""

    def __init__(self, folder: str | os.PathLike[str], scenario: Scenario, device: str) -> None:
        if not any(sensor.type == "camera" for _, sensor in scenario.sensors()):
            raise PolecastError(
                "--camera-model paints cameras, and the scenario has none. Add one."
            )
        self.model, digest = CameraModel.load(folder, device), hashlib.sha256()
        for name in (CONFIG_NAME, WEIGHTS_NAME):
            with Path(folder, name).open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        self.digest = digest.hexdigest()[:16]
        wanted, known = setting_of(scenario.weather), self.model.config.settings
        # A recording does not say its weather, so a model of one knows only the time of day.
        self._setting = next(
            (s for s in (wanted, (UNKNOWN, wanted[1])) if s in known),
            known[0] if len(known) == 1 else SETTINGS[0],
        )
        if self._setting != wanted:
            had = ", ".join(" by ".join(setting) for setting in known)
            log.warning(
                "%s has not learnt the weather '%s by %s', so the pictures may not show it. It has "
                "learnt: %s.", folder, *wanted, had,
            )  # fmt: skip

    def paint(
        self, root: Path, missing: Missing, begin: Callable[[], None], progress: Progress
    ) -> Iterator[int]:
        """Write a sequence's missing pictures, and yield their number after each instant.

        Earlier pictures are read back from their files, so a resumed run writes the same bytes.
        """
        scenario, preset = missing.scenario, self.model.config.preset
        columns = [k for k, (_, s) in enumerate(scenario.sensors()) if s.type == "camera"]
        world = build_world(
            scenario, int(missing.until_s() * scenario.rate_hz + 1 - 1e-6) + 1, progress
        )
        scene = SensorScene(scenario, world.site.mesh)
        renderers = [SimulatedCamera(scene, *scenario.sensors()[k]) for k in columns]  # type: ignore[arg-type]
        cameras = [
            Camera.create(one.lens.resized(*preset.size_px), one.unit.world_from_sensor(one.sensor))
            for one in renderers
        ]
        road_map = RoadMap(scenario) if self.model.config.has_map else None
        maps = [map_in_view(road_map, camera) for camera in cameras]
        begin()

        def view(c: int, labels: Boxes, picture: np.ndarray | None = None) -> View:
            boxes, up = shown_boxes(labels, cameras[c].lens), cameras[c].world_from_camera[2, :3]
            pieces, ground = maps[c]
            return View(cameras[c], boxes, pieces, self._setting, up, picture, ground)

        @functools.lru_cache((preset.context_frames + 1) * len(cameras))
        def stored(due: _Picture) -> View:
            one = renderers[due.camera]
            key, suffix = f"{one.unit.name}/{one.sensor.name}", f".{one.sensor.image_format}"
            path = frame_path(root, key, missing.start_ns + due.time_ns, suffix)
            picture = resized(decode(read_bytes(path), path), preset.size_px)
            return view(due.camera, read_labels(path.with_suffix(".txt")), picture)

        lacking, done = missing.lacking[:, columns], [list[_Picture]() for _ in cameras]
        last_ns = round(missing.until_s() * 1e9) + 1
        schedule = sorted(
            _Picture(time_ns, c, number)
            for c, one in enumerate(renderers)
            for number in range(len(lacking))
            if (time_ns := scenario.frame_time_ns(number, one.sensor)) <= last_ns
        )
        for _, group in itertools.groupby(schedule, key=lambda due: due.time_ns):
            now = list(group)
            if any(lacking[due.number, due.camera] for due in now):
                mounted = [renderers[due.camera] for due in now]
                actors = world.actors_at(now[0].number / scenario.rate_of(mounted[0].sensor))
                frames = [
                    one.scan(actors, due.number, missing.start_ns)
                    for one, due in zip(mounted, now, strict=True)
                ]
                views = [
                    view(s.camera, f.labels or Boxes.create())
                    for s, f in zip(now, frames, strict=True)
                ]
                context = [
                    list(map(stored, frame)) for frame in _context(done, preset.context_frames)
                ]
                seeds = [
                    stream_key(scenario.seed, "paint", frame.unit, frame.sensor, due.number)
                    for frame, due in zip(frames, now, strict=True)
                ]
                pictures = self.model.sample(Instant(views, context), seeds)
                for due, one, frame, picture in zip(now, mounted, frames, pictures, strict=True):
                    if lacking[due.number, due.camera]:
                        painted = replace(frame, colour=resized(picture, frame.lens.size))
                        suffix = f".{one.sensor.image_format}"
                        writer.write_image(root, painted, suffix=suffix, keeps_edits=True)
                yield sum(lacking[due.number, due.camera] for due in now)
            for due in now:
                done[due.camera].append(due)


def _context(done: list[list[_Picture]], count: int) -> list[list[_Picture]]:
    """Choose among each camera's earlier pictures: the first as reference, and the latest."""
    chosen = [earlier[:1] + earlier[1:][::-1][: count - 1] for earlier in done]
    return [[due for due in frame if due] for frame in itertools.zip_longest(*chosen)]
