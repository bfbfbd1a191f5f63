"""Lists the candidate poles of `place`, and writes the chosen ones as GeoJSON."""

import itertools
import json
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from polecast.analysis.mounting.mounts import Mount, mount_combinations, require_few_enough
from polecast.analysis.mounting.region import Region
from polecast.core.errors import PolecastError
from polecast.core.files.table import read_table
from polecast.core.files.validation import validate
from polecast.scenarios.site.georeference import Georeference
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.site.locate import has_ground, on_ground
from polecast.scenarios.site.road import POLE_SETBACK_M, Road
from polecast.scenarios.site.suggest import free_spots_m
from polecast.scenarios.units import Unit

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Poles:
    """Candidate poles. The unit on pole k is called `pole{k + 1}`."""

    xy_m: np.ndarray  # (N, 2) in the world frame
    given_names: list[str]  # each empty unless the user gave one

    def name(self, k: int) -> str:
        return self.given_names[k] or f"pole{k + 1}"


def proposed_poles(road: Road | None, region: Region, spacing_m: float) -> Poles:
    """Return poles along the kerbs of the region."""
    if road is None:
        raise PolecastError(
            "this site has no kerbs to propose poles along. Give --pole or --poles."
        )
    if not 1 <= spacing_m < np.inf:
        raise PolecastError(f"--spacing is {spacing_m:g}. Give 1 m or more.")
    spots_m = free_spots_m(road, POLE_SETBACK_M, spacing_m)
    usable = shapely.dwithin(region.outline, shapely.points(spots_m), 2 * POLE_SETBACK_M)
    if not usable.any():
        raise PolecastError(
            "no kerb lies by the region. Give --pole or --poles, or a smaller --spacing."
        )
    return Poles(spots_m[usable].round(1), [""] * usable.sum())


def given_poles(poles_m: Sequence[Sequence[float]] | str | os.PathLike[str]) -> Poles:
    """Return the poles of a CSV file, or of x, y pairs. A repeated position counts once."""
    names: list[str] = []
    if isinstance(poles_m, str | os.PathLike):
        table = read_table(
            Path(poles_m), {"x": ("x_m",), "y": ("y_m",)}, {"name": ()}, headerless=("x", "y")
        )
        poles_m = list(zip(table.numbers("x"), table.numbers("y"), strict=True))
        names = table.columns.get("name", [])
    try:
        named: dict[tuple[float, ...], str] = {}
        for spot_m, name in itertools.zip_longest(poles_m, names, fillvalue=""):
            named.setdefault(tuple(map(float, spot_m)), " ".join(name.split()))
        spots_m = np.array(list(named))
        if spots_m.shape[1:] != (2,) or not np.isfinite(spots_m).all():
            raise ValueError
    except (TypeError, ValueError):
        raise PolecastError("give at least one pole, each as two numbers: x,y.") from None
    return Poles(spots_m, list(named.values()))


def warn_of_carriageway(poles: Poles, road: Road | None) -> None:
    """Log a warning for each candidate that stands where vehicles drive."""
    for k, spot_m in enumerate(poles.xy_m):
        if road and shapely.contains_xy(road.carriageway, *spot_m):
            log.warning("%s, at (%.1f, %.1f), stands in the carriageway.", poles.name(k), *spot_m)


def mounts_on_poles(
    base: Mount,
    spots_m: np.ndarray,
    ground: Ground,
    region: Region,
    axes: tuple[Sequence[object] | None, ...],
) -> tuple[list[Mount], np.ndarray]:
    """Return every mount on every pole, and its pole. The default yaw faces the region."""
    mounts: list[Mount] = []
    pole_of: list[int] = []
    for k, spot_m in enumerate(spots_m):
        dx, dy = np.array(region.outline.centroid.coords[0]) - spot_m
        facing = base.varied(yaw_deg=round(np.degrees(np.arctan2(dy, dx)))).sensor
        unit = validate(
            Unit,
            {"name": f"pole{k + 1}", "position_m": spot_m.tolist(), "sensors": [facing]},
            "pole",
        )
        if not has_ground(unit, ground):
            raise PolecastError(
                f"site.terrain has no ground under the pole at {spot_m.tolist()}. Give poles on it."
            )
        mounts += mount_combinations(Mount(on_ground(unit, ground), facing), axes)
        pole_of += [k] * (len(mounts) - len(pole_of))
        require_few_enough(len(mounts))
    return mounts, np.array(pole_of)


def geographic_columns(table: pd.DataFrame, georeference: Georeference) -> dict[str, np.ndarray]:
    """Return each unit's WGS 84 position, and its bearing in degrees clockwise from true north."""
    from pyproj import Geod

    xy_m, yaw_rad = table[["x_m", "y_m"]].to_numpy(), np.radians(table.yaw_deg.to_numpy())
    ahead_m = xy_m + 10 * np.column_stack([np.cos(yaw_rad), np.sin(yaw_rad)])
    (latitude, longitude), ahead = (georeference.degrees_from_world(m).T for m in (xy_m, ahead_m))
    ends = (one.tolist() for one in (longitude, latitude, ahead[1], ahead[0]))
    return {
        "latitude_deg": latitude.round(7),
        "longitude_deg": longitude.round(7),
        "bearing_deg": np.round(Geod(ellps="WGS84").inv(*ends)[0], 1) % 360,
    }


def poles_geojson(table: pd.DataFrame) -> str:
    """Return a point for each unit, as RFC 7946 defines it: longitude comes first."""
    keys = ("name", "unit", "height_m", "pitch_deg", "yaw_deg", "bearing_deg", "model")
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [r["longitude_deg"], r["latitude_deg"]]},
            "properties": {key: r[key] for key in keys},
        }
        for r in table.to_dict("records")
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=2) + "\n"
