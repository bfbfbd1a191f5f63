"""The point formats in Livox's packages. Points have x forward, y left and z up."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class PointFormat:
    """A firing has one or more `returns`, which are Cartesian or share one direction."""

    firing: np.dtype
    firings_per_package: int  # in LVX; an LVX2 package gives its own length
    unit_m: float = 0.001

    @property
    def package_bytes(self) -> int:
        return self.firing.itemsize * self.firings_per_package

    def decode(self, data: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Return (returns, firings, 3) metres and (returns, firings) reflectivities.

        A miss is at the origin.
        """
        firings = np.frombuffer(data, self.firing)
        returns = firings["returns"].T
        if "xyz" in (returns.dtype.names or ()):
            return returns["xyz"] * self.unit_m, returns["reflectivity"]
        # A format with one return has the direction inside it.
        angles = firings if "zenith" in (self.firing.names or ()) else returns[0]
        zenith_rad = np.radians(angles["zenith"] / 100)
        azimuth_rad = np.radians(angles["azimuth"] / 100)
        directions = np.column_stack(
            [
                np.sin(zenith_rad) * np.cos(azimuth_rad),
                np.sin(zenith_rad) * np.sin(azimuth_rad),
                np.cos(zenith_rad),
            ]
        )
        return returns["depth"][..., None] * self.unit_m * directions, returns["reflectivity"]


_XYZ = ("xyz", "<i4", 3)
_DEPTH = ("depth", "<u4")
_DIRECTION = [("zenith", "<u2"), ("azimuth", "<u2")]  # in hundredths of a degree
_REFLECTIVITY = ("reflectivity", "u1")
_TAG = ("tag", "u1")


def _firing(fields: list, returns: int = 1, shared: list | None = None) -> np.dtype:
    return np.dtype([*(shared or []), ("returns", fields, (returns,))])


# By data type.
LVX_FORMATS = {
    0: PointFormat(_firing([_XYZ, _REFLECTIVITY]), 100),
    1: PointFormat(_firing([_DEPTH, *_DIRECTION, _REFLECTIVITY]), 100),
    2: PointFormat(_firing([_XYZ, _REFLECTIVITY, _TAG]), 96),
    3: PointFormat(_firing([_DEPTH, *_DIRECTION, _REFLECTIVITY, _TAG]), 96),
    4: PointFormat(_firing([_XYZ, _REFLECTIVITY, _TAG], returns=2), 48),
    5: PointFormat(_firing([_DEPTH, _REFLECTIVITY, _TAG], returns=2, shared=_DIRECTION), 48),
    7: PointFormat(_firing([_XYZ, _REFLECTIVITY, _TAG], returns=3), 30),
    8: PointFormat(_firing([_DEPTH, _REFLECTIVITY, _TAG], returns=3, shared=_DIRECTION), 30),
}
LVX2_FORMATS = {
    1: LVX_FORMATS[2],
    2: PointFormat(_firing([("xyz", "<i2", 3), _REFLECTIVITY, _TAG]), 96, unit_m=0.01),
    3: LVX_FORMATS[3],
}
# The only format of LVX 1.0.
FLOAT_POINTS = PointFormat(_firing([("xyz", "<f4", 3), _REFLECTIVITY]), 100, unit_m=1.0)
