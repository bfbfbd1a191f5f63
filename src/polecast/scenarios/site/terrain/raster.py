"""A height grid from a digital elevation model."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.optional import require
from polecast.scenarios.site.georeference import Georeference
from polecast.scenarios.site.terrain.surface import HeightGrid

# GDAL's other drivers include some that fetch from a network, or that read further files.
_DRIVERS = {
    **dict.fromkeys((".tif", ".tiff"), "GTiff"),
    **dict.fromkeys((".asc", ".txt"), "AAIGrid"),
    ".xyz": "XYZ",
    ".hgt": "SRTMHGT",
    ".img": "HFA",
    ".png": "PNG",
}
_UNITS_M = {
    **dict.fromkeys(("m", "metre", "meter", "metres", "meters"), 1.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us survey foot", "us-ft", "ftus", "foot_us"), 1200 / 3937),
    "cm": 0.01,
}
_MOST_PIXELS_A_SIDE = 4096
# Heights outside these limits are markers for missing data that the file did not declare.
_LOWEST_M, _HIGHEST_M = -500.0, 9000.0


def read_raster(
    path: Path, points_m: np.ndarray, georeference: Georeference | None, notes: list[str]
) -> HeightGrid:
    """The raster's heights at a grid's (rows, columns, 2) nodes, interpolated bilinearly."""
    from scipy import ndimage

    if path.suffix.lower() not in _DRIVERS:
        raise PolecastError(
            f"{path}: site.terrain reads height rasters that end in {', '.join(_DRIVERS)}. "
            "For a mesh, list it under site.meshes and set site.terrain to meshes."
        )
    forget_sumos_proj_data()
    rasterio = require("rasterio", "raster")
    try:
        with warnings.catch_warnings(action="ignore"):
            raster = rasterio.open(path, driver=_DRIVERS[path.suffix.lower()])
        with raster:
            _require_heights(raster, path)
            heights_m = _sample(raster, _pixels(raster, points_m, georeference, path))
            heights_m = (heights_m * raster.scales[0] + raster.offsets[0]) * _unit_m(
                raster, path, notes
            )
    except rasterio.errors.RasterioError as error:
        raise PolecastError(f"{path}: not a readable raster ({error}). Export a GeoTIFF.") from None
    is_known = np.isfinite(heights_m)
    if not is_known.any():
        raise PolecastError(f"{path}: has no data at the site. Export the tile that holds it.")
    nearest = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return HeightGrid(points_m, heights_m[tuple(nearest)], is_known)


def forget_sumos_proj_data() -> None:
    """Importing `sumo` points these variables at its own old database, which GDAL cannot use."""
    for name in ("PROJ_LIB", "PROJ_DATA"):
        if Path(os.environ.get(name, "")).parts[-3:] == ("sumo", "data", "proj"):
            del os.environ[name]


def _require_heights(raster: Any, path: Path) -> None:
    if raster.count > 2:
        raise PolecastError(
            f"{path}: has {raster.count} bands, as a picture does. Export one band of heights."
        )
    if raster.transform.is_identity:
        raise PolecastError(
            f"{path}: does not say where its pixels lie. Export a GeoTIFF, or add a world file."
        )


def _pixels(
    raster: Any, points_m: np.ndarray, georeference: Georeference | None, path: Path
) -> np.ndarray:
    """(2, rows, columns): each node's row and column in the raster, from its top left corner."""
    if raster.crs and not raster.crs.to_wkt().startswith("LOCAL_CS"):
        if georeference is None:
            raise PolecastError(
                f"{path}: has map coordinates, but the site has no place on Earth. Give "
                "site.origin_deg, the latitude and longitude of the world's origin."
            )
        from pyproj import Transformer

        degrees = georeference.degrees_from_world(points_m)
        to_raster = Transformer.from_crs("EPSG:4326", raster.crs.to_wkt(), always_xy=True)
        readings = [np.stack(to_raster.transform(degrees[..., 1], degrees[..., 0]), axis=-1)]
    else:  # in the world frame, or else in the map's own projection
        readings = [points_m, *([points_m - georeference.offset_m] if georeference else [])]
    pixel_from_map = np.linalg.inv(np.reshape(raster.transform, (3, 3)))
    for xy in readings:
        column, row, _ = np.moveaxis(np.insert(xy, 2, 1, axis=-1) @ pixel_from_map.T, -1, 0)
        if ((row >= 0) & (row <= raster.height) & (column >= 0) & (column <= raster.width)).any():
            return np.stack([row, column])
    centre = readings[0].mean(axis=(0, 1))
    raise PolecastError(
        f"{path}: covers {np.round(raster.bounds, 5).tolist()} (left, bottom, right, top), but the "
        f"site is at {centre.round(5).tolist()}. Export the tile that holds it, with its CRS."
    )


def _sample(raster: Any, pixels: np.ndarray) -> np.ndarray:
    """NaN outside the raster, and where it has no data."""
    from scipy import ndimage

    size = np.array([raster.height, raster.width])
    is_inside = ((pixels >= 0) & (pixels <= size[:, None, None])).all(axis=0)
    first = (pixels[:, is_inside].min(axis=1) - 1).clip(0).astype(int)
    end = np.minimum(pixels[:, is_inside].max(axis=1) + 2, size).astype(int)
    shape = np.minimum(end - first, _MOST_PIXELS_A_SIDE)
    window = tuple(zip(first.tolist(), end.tolist(), strict=True))
    values = raster.read(1, window=window, out_shape=tuple(shape), masked=True)
    values = values.astype(float).filled(np.nan)
    if raster.scales[0] == 1 and not raster.units[0]:
        values[(values < _LOWEST_M) | (values > _HIGHEST_M / 0.3048)] = np.nan
    at = (pixels[:, is_inside] - first[:, None]) * (shape / (end - first))[:, None] - 0.5
    heights = np.full(is_inside.shape, np.nan)
    heights[is_inside] = ndimage.map_coordinates(values, at, order=1, mode="nearest")
    return heights


def _unit_m(raster: Any, path: Path, notes: list[str]) -> float:
    """The unit of the heights: the band's, the vertical CRS's, or else the horizontal one's."""
    from pyproj import CRS

    if name := (raster.units[0] or "").strip().lower():
        if name not in _UNITS_M:
            raise PolecastError(f"{path}: its heights are in '{name}'. Export them in metres.")
        return _UNITS_M[name]
    crs = CRS(raster.crs.to_wkt()) if raster.crs else None
    if crs and len(crs.axis_info) == 3:
        return float(crs.axis_info[2].unit_conversion_factor)
    if crs and crs.is_projected and (axis := crs.axis_info[0]).unit_conversion_factor != 1:
        notes.append(
            f"{path}: its heights have no unit, so they are read in "
            f"{axis.unit_name}, as its x and y are."
        )
        return float(axis.unit_conversion_factor)
    return 1.0
