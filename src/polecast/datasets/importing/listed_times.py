"""The frames' times from a list beside the clouds, as KITTI's raw and odometry data have it."""

import logging
from pathlib import Path

import numpy as np

from polecast.core.files.cells import parse_time
from polecast.core.files.text import read_text
from polecast.datasets.importing.point_clock import LATEST_S, nanoseconds, unit_from_step_s
from polecast.datasets.importing.source import child

log = logging.getLogger(__name__)
_NAMES = ("timestamps.txt", "times.txt")


def listed_times_ns(folders: list[Path], count: int) -> list[int] | None:
    """Return the times of `count` clouds from the first list in these folders, if it fits them."""
    path = next(filter(None, (child(folder, *_NAMES) for folder in folders)), None)
    if path is None or count < 2:
        return None
    lines = [line.strip() for line in read_text(path).splitlines()]
    cells = [line for line in lines if line and not line.startswith("#")]
    try:
        times = np.array([parse_time(cell)[0] if ":" in cell else float(cell) for cell in cells])
    except ValueError:
        times = np.empty(0)
    if len(times) == count and (np.diff(times) > 0).all():
        unit_s = unit_from_step_s(times[0], float(np.median(np.diff(times))))
        if np.abs(times).max() * unit_s < LATEST_S:
            return nanoseconds(times, unit_s)
    log.warning(
        "%s is not used. It needs one rising time a line, for each of the %d clouds.", path, count
    )
    return None
