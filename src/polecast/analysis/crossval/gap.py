"""This module plots the domain gap: statistics of simulated and real training frames."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.columns import INTENSITY
from polecast.perception.groups import group_numbers
from polecast.perception.metrics import MatchingRules
from polecast.viewing.report import panels

_FRAMES = 40


@dataclass(frozen=True, eq=False)
class _Profile:
    boxes: Boxes  # of every class, in scope
    wanted: np.ndarray  # (N,) bool: of the classes being detected
    intensity: np.ndarray  # of the returns inside the wanted boxes
    elevation_deg: np.ndarray
    frames: int


def _profile(source: LevelledDataset, rules: MatchingRules) -> _Profile:
    parts, intensities, elevations = [], [], []
    infos = [info for info in source.dataset.manifest.sensors if info.key in source.dataset.sensors]
    for index in range(0, len(source), len(source) // _FRAMES + 1):
        if (labels := source.labels(index)) is None:
            continue
        points, level_frame = source.points(index), source.level_frame(index)
        xy_m = labels.centre_m[:, :2]
        parts.append(
            labels[
                (np.hypot(*xy_m.T) <= rules.range_m)
                & level_frame.is_labelled(xy_m)
                & ~(labels.points < 1)
            ]
        )
        wanted = parts[-1][group_numbers(rules.groups, parts[-1].class_name) >= 0]
        intensities.append(points[wanted.contains(points[:, :3]).any(axis=0), INTENSITY])
        x, y, z = (
            source.dataset[index].xyz_m[::3] - (infos[source.sensor_numbers[index]].origin_m or 0)
        ).T
        elevations.append(np.degrees(np.arctan2(z, np.hypot(x, y))))
    boxes = Boxes.concatenate(parts)
    return _Profile(
        boxes,
        group_numbers(rules.groups, boxes.class_name) >= 0,
        np.concatenate(intensities),
        np.concatenate(elevations),
        len(parts),
    )


def gap_figure(sources: Mapping[str, LevelledDataset], rules: MatchingRules) -> Any:
    """Plot each source's returns, box sizes, intensity, beam elevations and class mix."""
    figure, axes = panels(7, 3, 3.8, 2.8)
    returns, length, width, height, intensity, beams, mix = axes
    profiles = {name: _profile(source, rules) for name, source in sources.items()}
    classes = [
        c for c in CLASSES if any(c in profile.boxes.class_name for profile in profiles.values())
    ]
    for k, (name, profile) in enumerate(profiles.items()):
        boxes = profile.boxes[profile.wanted]
        band = (np.hypot(*boxes.centre_m[:, :2].T) // 10).astype(int)
        returns.plot(
            10 * np.unique(band) + 5,
            [np.median(boxes.points[band == b]) for b in np.unique(band)],
            "o-",
            label=name,
        )
        for axis, ax in enumerate((length, width, height)):
            ax.ecdf(boxes.size_m[:, axis])
        if len(profile.intensity):
            intensity.ecdf(profile.intensity[:: len(profile.intensity) // 5000 + 1])
        beams.hist(
            profile.elevation_deg,
            300,
            weights=np.full(len(profile.elevation_deg), 3 / profile.frames),
            histtype="step",
        )
        mix.barh(
            np.arange(len(classes)) + 0.4 * k - 0.2,
            [100 * (profile.boxes.class_name == c).mean() for c in classes],
            0.4,
        )
    returns.set(title="Median returns per object", xlabel="range, m", yscale="log")
    returns.yaxis.set_major_formatter("{x:g}")
    returns.minorticks_off()
    returns.legend()
    for ax, title in (
        (length, "Length, m"),
        (width, "Width, m"),
        (height, "Height, m"),
        (intensity, "Intensity on objects"),
    ):
        ax.set(title=title, ylabel="share below")
    beams.set(title="Beams: returns per frame", xlabel="elevation, degrees")
    mix.set(title="Class mix, %", yticks=range(len(classes)), yticklabels=classes)
    return figure
