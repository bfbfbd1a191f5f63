"""Finds the sun for each stretch of a recording, and describes what was found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polecast.augmentation.ground_view import GroundView, ground_view
from polecast.augmentation.recorded_site import RecordedSite
from polecast.augmentation.sun import Sun, estimate_sun, measure_shade
from polecast.core.running.progress import Progress
from polecast.datasets.reader import Dataset
from polecast.sensors.foreground import ShapeCasters

_STRETCH_NS = 600 * 10**9  # the sun moves by up to 2.5 degrees in this time
_PICTURES = 6


@dataclass(frozen=True)
class Lighting:
    """The light from `start_ns` on. The significance is None if the user gave the light."""

    start_ns: int
    sun: Sun | None
    significance: float | None

    def to_data(self) -> dict[str, Any]:
        """Return the entry for the dataset's origin."""
        data: dict[str, Any] = {"start_ns": self.start_ns, "basis": "given", "sun_deg": None}
        if self.significance is not None:
            data |= {"basis": "estimated", "significance": round(self.significance, 1)}
        if self.sun:
            data["sun_deg"] = [self.sun.azimuth_deg, self.sun.elevation_deg]
            data["shade"] = list(self.sun.shade)
        return data


def find_lighting(
    dataset: Dataset,
    site: RecordedSite,
    shapes: ShapeCasters,
    given: Sun | bool,
    progress: Progress,
) -> list[Lighting]:
    """Return the light of each stretch that has pictures, in order of time.

    `given` is the sun's position, or True to estimate it, or False for an overcast sky.
    """
    sequences, stamps_ns = dataset.sequence_numbers(), dataset.stamps_ns
    parts = (stamps_ns - stamps_ns[np.searchsorted(sequences, sequences)]) // _STRETCH_NS
    firsts = np.flatnonzero(np.diff(sequences) | np.diff(parts)) + 1
    stretches, found = np.split(np.arange(len(dataset)), firsts), []
    for number, indices in enumerate(stretches):
        progress("Light", number, len(stretches))
        start_ns = int(stamps_ns[indices[0]])
        if given is False:
            found.append(Lighting(start_ns, None, None))
        elif views := _views(dataset, indices, site, shapes):
            if given is True:
                found.append(Lighting(start_ns, *estimate_sun(views)))
            else:
                sun = measure_shade(views, given.azimuth_deg, given.elevation_deg)
                found.append(Lighting(start_ns, sun, None))
        progress("Light", number + 1, len(stretches))
    return found


def sun_at(lighting: list[Lighting], stamp_ns: int) -> Sun | None:
    """Return the sun for the pictures of the cloud that has this stamp."""
    return next(one.sun for one in reversed(lighting) if one.start_ns <= stamp_ns)


def _views(
    dataset: Dataset, indices: np.ndarray, site: RecordedSite, shapes: ShapeCasters
) -> list[GroundView]:
    """Return the views of a few pictures, each with the labelled cloud nearest in time."""
    stamps_ns, views = dataset.stamps_ns, []
    pairs = [
        (k, one) for k in indices.tolist() if dataset.is_labelled(k) for one in dataset.images(k)
    ]
    pairs.sort(key=lambda pair: -abs(pair[1].stamp_ns - stamps_ns[pair[0]]))
    nearest = {image.path: (k, image) for k, image in pairs}
    paths = sorted(nearest)
    for chosen in np.unique(np.linspace(0, len(paths) - 1, min(len(paths), _PICTURES)).round()):
        index, image = nearest[paths[int(chosen)]]
        site_from_world = site.from_world(int(stamps_ns[index]))
        instant = site.instant([dataset[index]], site_from_world)
        pose = site.from_camera(image, site_from_world)
        views.append(ground_view(image.read(), pose, instant, site.ground, shapes))
    return views
