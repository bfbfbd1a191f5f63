"""How brightly, and how often, a twin's road users answer."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from polecast.core.frame import Frame
from polecast.core.points import count_returns
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import load_scenario
from polecast.scenarios.mesh import merge
from polecast.scenarios.shapes.catalogue import SHAPE_FOR_CLASS
from polecast.scenarios.twin_file import TwinData
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene

_BANDS_M = np.array([0, 30, 50, 75, 110, 250])
_QUANTILES = np.linspace(0, 1, 21)


def fit_returns(
    path: Path, measured: TwinData, frames: Sequence[Frame], world_from_source: np.ndarray
) -> TwinData:
    """Stand our shapes in the real boxes, and match their intensity and number of returns."""
    scenario = load_scenario(path)
    scanner = SimulatedLidar(SensorScene(scenario, merge([])), *scenario.lidars()[0])
    counts, intensities = np.zeros((2, len(_BANDS_M) - 1)), ([], [])  # type: ignore[var-annotated]
    for index, frame in enumerate(frame for frame in frames if frame.labels):
        assert frame.labels is not None
        count = len(frame.labels)
        boxes = replace(frame.labels.transformed(world_from_source), id=np.arange(count) + 1)
        shapes = np.array([SHAPE_FOR_CLASS[name] for name in boxes.class_name])
        ours = scanner.scan(Actors(boxes, shapes, np.full((count, 3), 130, np.uint8)), index)
        for k, (cloud, own) in enumerate(
            [
                (ours, boxes.transformed(np.linalg.inv(ours.world_from_sensor))),
                (frame, frame.labels),
            ]
        ):
            counts[k] += np.histogram(
                np.hypot(*boxes.centre_m[:, :2].T),
                _BANDS_M,
                weights=count_returns(own, cloud.xyz_m),
            )[0]
            intensities[k].append(cloud.points["intensity"][own.contains(cloud.xyz_m).any(axis=0)])
    enough = counts.min(axis=0) >= 50
    if not enough.any():
        return measured
    kept = np.array(
        [(_BANDS_M[1:] + _BANDS_M[:-1])[enough] / 2, counts[1, enough] / counts[0, enough]]
    )
    return replace(
        measured,
        kept_by_range=kept,
        intensity_map=np.array([np.quantile(np.concatenate(v), _QUANTILES) for v in intensities]),
    )
