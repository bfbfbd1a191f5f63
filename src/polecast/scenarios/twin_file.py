"""Reads and writes digital twin files, format 1.

A digital twin holds what one real sensor measured of its site, with the road users removed. The
sensor's frame is level. The world frame has the same axes, and its origin is on the ground below
the sensor.
"""

import functools
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.validation import refuse_newer

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class TwinData:
    """The arrays of a twin file. The field names are the keys of the stored file."""

    directions: np.ndarray  # (R, 3) float32
    ring: np.ndarray  # (R,) 0 where the source has none
    background: np.ndarray  # (R, 4) float32: range, its noise, intensity, chance of a return
    spots: np.ndarray  # (S, 4) x, y, ground z and yaw in the world, where road users may be
    spot_is_for_vehicles: np.ndarray  # (S,) bool
    intensity_map: np.ndarray  # (2, Q): an actor's simulated intensity, and the real one
    kept_by_range: np.ndarray  # (2, B): a range, and the share of an actor's returns kept there
    labelled_region_m: np.ndarray  # (K, 2); empty for everywhere
    source_digests: np.ndarray  # (F,) str, of the frames that it was made from

    @property
    def range_noise_m(self) -> np.ndarray:
        """(R,) the range noise of each ray."""
        _range_m, noise_m, _intensity, _return_probability = self.background.T
        return noise_m

    def is_sound(self) -> bool:
        """Return whether the arrays have matching shapes and valid values."""
        rays, spots = len(self.ring), len(self.spots)
        shapes = (
            (self.directions, (rays, 3)),
            (self.ring, (rays,)),
            (self.background, (rays, 4)),
            (self.spots, (spots, 4)),
            (self.spot_is_for_vehicles, (spots,)),
            (self.intensity_map, (2, self.intensity_map.shape[1])),
            (self.kept_by_range, (2, self.kept_by_range.shape[1])),
            (self.labelled_region_m, (len(self.labelled_region_m), 2)),
        )
        fits = all(
            array.shape == shape and (array is self.background or np.isfinite(array).all())
            for array, shape in shapes
        )
        return fits and rays > 0 and self.source_digests.ndim == 1

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez_compressed(file, format_version=FORMAT_VERSION, **vars(self))


def read_twin(path: Path) -> TwinData:
    """Read and validate a twin file. The result is cached until the file changes."""
    stat = path.stat()
    return _read(path, stat.st_mtime_ns, stat.st_size)


@functools.lru_cache(maxsize=4)
def _read(path: Path, *_version: int) -> TwinData:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            refuse_newer(int(arrays["format_version"]), FORMAT_VERSION, path)
            twin = TwinData(*(arrays[field.name] for field in fields(TwinData)))
        if not twin.is_sound():
            raise ValueError
    except PolecastError:
        raise
    except Exception:  # zip, zlib and numpy raise different exception types
        raise PolecastError(f"{path}: not a twin file. `polecast twin` makes one.") from None
    return twin
