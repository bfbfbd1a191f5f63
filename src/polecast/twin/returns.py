"""Fits the intensity and the number of returns of a digital twin's road users."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polecast.core.frame import Frame
from polecast.core.geometry.pose import transform_points
from polecast.core.points import count_returns
from polecast.datasets.manifest import SensorInfo
from polecast.scenarios.actors import Actors
from polecast.scenarios.mesh import merge
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Lidar
from polecast.scenarios.shapes.catalogue import SHAPE_FOR_CLASS
from polecast.scenarios.twin_file import TwinData
from polecast.scenarios.units import Unit
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene
from polecast.twin.background import is_first_return

_BANDS_M = np.array([0, 30, 50, 75, 110, 250])
_QUANTILES = np.linspace(0, 1, 21)


def fit_returns(
    measured: TwinData,
    info: SensorInfo,
    height_m: float,
    frames: Sequence[Frame],
    world_from_source: np.ndarray,
) -> TwinData:
    """Return the twin with its road users' returns fitted to the labelled `frames`.

    Built-in shapes are simulated in the real boxes, from a sensor `height_m` above the ground.
    Intensity is fitted by quantile mapping, and the share of returns kept is fitted by range.
    """
    lidar = _twin_lidar(measured, info, height_m)
    counts, intensities = np.zeros((2, len(_BANDS_M) - 1)), ([], [])  # type: ignore[var-annotated]
    for index, frame in enumerate(frame for frame in frames if frame.labels):
        assert frame.labels is not None
        count = len(frame.labels)
        boxes = replace(frame.labels.transformed(world_from_source), id=np.arange(count) + 1)
        shapes = np.array([SHAPE_FOR_CLASS[name] for name in boxes.class_name])
        simulated = lidar.scan(Actors(boxes, shapes, np.full((count, 3), 130, np.uint8)), index)
        for k, (cloud, labels) in enumerate(
            [
                (simulated, boxes.transformed(np.linalg.inv(simulated.world_from_sensor))),
                (_first_returns(frame, world_from_source, height_m), frame.labels),
            ]
        ):
            counts[k] += np.histogram(
                np.hypot(*boxes.centre_m[:, :2].T),
                _BANDS_M,
                weights=count_returns(labels, cloud.xyz_m),
            )[0]
            intensities[k].append(
                cloud.points["intensity"][labels.contains(cloud.xyz_m).any(axis=0)]
            )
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


def _first_returns(frame: Frame, world_from_source: np.ndarray, height_m: float) -> Frame:
    """Return the frame with one return for each beam, as the twin gives."""
    xyz_m = transform_points(world_from_source, frame.xyz_m) - (0, 0, height_m)
    range_m = np.linalg.norm(xyz_m, axis=1).clip(1e-6)
    return replace(frame, points=frame.points[is_first_return(xyz_m / range_m[:, None], range_m)])


def _twin_lidar(measured: TwinData, info: SensorInfo, height_m: float) -> SimulatedLidar:
    """Return the LiDAR of the twin's scenario, built from the data in memory."""
    # Validation is skipped because it asks for the twin's file, which is not written yet.
    sensor = Lidar.model_construct(name=info.name, height_m=height_m)
    unit = Unit.model_construct(name=info.unit, position_m=(0.0, 0.0), sensors=(sensor,))
    scene = SensorScene(Scenario.model_construct(units=(unit,)), merge([]))
    return SimulatedLidar(scene, unit, sensor, measured)
