"""Converts between the world frame and latitude and longitude."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# ISO 3166 codes of the countries and territories where traffic keeps left.
_KEEP_LEFT = (
    "AG AI AU BB BD BM BN BS BT BW CC CK CX CY DM FJ FK GB GD GG GY HK ID IE IM IN JE JM JP KE KI "
    "KN KY LC LK LS MO MS MT MU MV MW MY MZ NA NF NP NR NU NZ PG PK PN SB SC SG SH SR SZ TC TH TK "
    "TL TO TT TV TZ UG VC VG VI WS ZA ZM ZW"
)


@dataclass(frozen=True)
class Georeference:
    """The world's x and y are a map projection's coordinates plus an offset, as in SUMO."""

    projection: str  # a PROJ string
    offset_m: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def utm(cls, latitude_deg: float, longitude_deg: float) -> "Georeference":
        """The UTM zone of a place, with the world's origin at that place."""
        zone = int((longitude_deg + 180) // 6) % 60 + 1
        projection = f"+proj=utm +zone={zone} +ellps=WGS84 +datum=WGS84 +units=m +no_defs"
        return cls(projection).with_origin(latitude_deg, longitude_deg)

    def with_origin(self, latitude_deg: float, longitude_deg: float) -> "Georeference":
        x, y = _projector(self.projection)(longitude_deg, latitude_deg)
        return Georeference(self.projection, (-x, -y))

    def is_valid(self) -> bool:
        from pyproj.exceptions import ProjError

        try:
            return bool(_projector(self.projection).crs.is_projected)
        except ProjError:
            return False

    def world_from_degrees(self, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> np.ndarray:
        """(..., 2) world x and y of WGS 84 coordinates."""
        xy_m = _projector(self.projection)(np.asarray(longitude_deg), np.asarray(latitude_deg))
        return np.stack(xy_m, axis=-1) + self.offset_m

    def degrees_from_world(self, xy_m: ArrayLike) -> np.ndarray:
        """(..., 2) latitude and longitude of world x and y."""
        x, y = np.moveaxis(np.subtract(xy_m, self.offset_m), -1, 0)
        return np.stack(_projector(self.projection)(x, y, inverse=True)[::-1], axis=-1)


@functools.lru_cache(maxsize=16)
def _projector(projection: str) -> Any:
    from pyproj import Proj

    return Proj(projection, preserve_units=False)


def driving_side(latitude_deg: float, longitude_deg: float) -> tuple[str, str]:
    """The side that traffic keeps to in the nearest town, and the name of that town's country."""
    import reverse_geocode

    town = reverse_geocode.get((latitude_deg, longitude_deg))
    side = "left" if town["country_code"] in _KEEP_LEFT.split() else "right"
    return side, town["country"]
