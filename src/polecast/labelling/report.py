"""The report of `label`: an animation, and the tracks that most need a person's look."""

import heapq
import shlex
import tempfile
from collections import Counter
from pathlib import Path

from polecast.core.names import counted
from polecast.core.running.progress import Progress
from polecast.datasets.reader import Dataset
from polecast.labelling import trajectories
from polecast.labelling.recording import TrackSummary
from polecast.viewing.picture import view
from polecast.viewing.report import Page

_LISTED = 25
_ANIMATION_FRAMES = 20


class Tally:
    """What the report says of the tracks, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self.tracks, self.moving = Counter[str](), Counter[str]()
        self.boxes = 0
        self.least_certain: list[TrackSummary] = []

    def add(self, track: TrackSummary) -> None:
        self.tracks[track.class_name] += 1
        self.moving[track.class_name] += track.evidence == "moves"
        self.least_certain = heapq.nsmallest(
            _LISTED, [*self.least_certain, track], lambda t: t.score
        )


def report_html(dataset: Dataset, tally: Tally, model: str, progress: Progress) -> bytes:
    page, folder = (
        Page(f"Model labels for {dataset.root.resolve().name}"),
        shlex.quote(str(dataset.root)),
    )
    page.answer(
        [
            f"{counted(tally.tracks.total(), 'track')}, with {tally.boxes:,} boxes in "
            f"{counted(len(dataset), 'frame')}.",
            f"The model '{model}' made these labels, and no person has checked them.",
        ]
    )
    page.table(
        ["Class", "Tracks", "Of which move"],
        [(name, count, tally.moving[name]) for name, count in tally.tracks.most_common()],
    )
    page.section(f"The first frames of {dataset.sensors[0]}")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "animation.webp")
        view(dataset.select(dataset.sensors[0]), path, frames=_ANIMATION_FRAMES, progress=progress)
        page.animation(path.read_bytes(), "The point clouds with their boxes")
    page.section(
        "The least certain tracks",
        "Check these first. A track that never leaves may be a parked car, or a bush. Positions "
        "are metres ahead of the sensor and to its left. Objects "
        "that the model missed are not listed.",
    )
    numbers, times_s = dataset.sensor_numbers(), trajectories.times_s(dataset)
    page.table(
        [
            "Id",
            "Class",
            "Score",
            "Evidence",
            "Sensor",
            "First frame",
            "Seconds in",
            "At",
            "Detected in",
        ],
        [
            (
                track.id,
                track.class_name,
                f"{track.score:.2f}",
                track.evidence,
                dataset.sensors[numbers[track.first_index]],
                (numbers[: track.first_index] == numbers[track.first_index]).sum(),
                f"{times_s[track.first_index]:.1f}",
                "{:.0f}, {:.0f}".format(*track.position_m),
                f"{track.detections} of {track.frames} frames",
            )
            for track in tally.least_certain
        ],
    )
    page.section(
        "Correcting them",
        "Export the dataset, correct it in SUSTechPOINTS, and import the result. Ids are kept. "
        "SUSTechPOINTS holds no velocities, so the corrected boxes have no speeds and no "
        "trajectories.csv.",
        f"polecast export {folder} --format sustechpoints -o to-correct",
        "polecast import to-correct -o corrected",
    )
    return page.html()
