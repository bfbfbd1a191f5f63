"""Derives the LiDAR model of a digital twin from the twin's data."""

import numpy as np

from polecast.scenarios.sensors import LidarModel
from polecast.scenarios.twin_file import TwinData


def twin_lidar_model(twin: TwinData, range_m: tuple[float, float] | None) -> LidarModel:
    """Return the model of the LiDAR that recorded `twin`. `range_m` replaces its default range."""
    ends_deg = np.degrees(np.arcsin(np.percentile(twin.directions[:, 2], [0, 100]))).tolist()
    _, noise_m, _, _ = twin.background[0]
    # Losses at range are fitted in the twin, so the model does not add any.
    return LidarModel(
        tuple(ends_deg),
        (0, 0),
        range_m=range_m or (0.5, 300),
        dark_range_m=1000,
        range_noise_m=float(noise_m),
        measured_rays=len(twin.ring),
    )
