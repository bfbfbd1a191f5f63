"""Point records from PCD, PLY, BIN, NPY, CSV, LAS and LAZ files."""

import re
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from polecast.core.errors import PolecastError
from polecast.core.frame import MAX_POINTS
from polecast.core.points import SOURCE_NAMES
from polecast.datasets.importing.viewer_clouds import read_csv_cloud, read_las_cloud
from polecast.datasets.pcd import read_pcd

CLOUD_SUFFIXES = (".pcd", ".ply", ".bin", ".npy")
_COLUMNS = ("x", "y", "z", "intensity", "ring")


def read_cloud_file(path: Path, bin_columns: int) -> np.ndarray:
    suffix = path.suffix.lower()
    try:
        if suffix == ".pcd":
            return _with_intensity(read_pcd(path))
        if suffix == ".csv":
            return read_csv_cloud(path)
        if suffix in (".las", ".laz"):
            return read_las_cloud(path)
        if suffix == ".ply":
            return _with_intensity(_ply(path))
        if suffix == ".bin":
            if path.stat().st_size % (4 * bin_columns):
                raise ValueError(
                    f"its size is not a whole number of points of {bin_columns} floats"
                )
            _check_count(path, path.stat().st_size // (4 * bin_columns))
            table = np.memmap(path, "<f4", "r") if path.stat().st_size else np.empty(0, "<f4")
            rows = table.reshape(-1, bin_columns)
            fifth = rows[:, 4:5]
            has_ring = ((fifth >= 0) & (fifth < 1024) & (fifth % 1 == 0)).all()
            return _records(rows, 5 if has_ring else 4)
        table = np.load(path, mmap_mode="r", allow_pickle=False)  # mapping checks the length first
        if table.dtype.names is None:
            is_sideways = table.ndim == 2 and 3 <= len(table) <= 6 and table.shape[1] > 16
            _check_count(path, table.size // max(table.shape[0 if is_sideways else -1], 1))
            return _records(table.T if is_sideways else table.reshape(-1, table.shape[-1]), 4)
        _check_count(path, table.size)
        _require_xyz(table.dtype.names)
        return np.array(table).ravel()
    except (
        OSError,
        ValueError,
        KeyError,
        IndexError,
        EOFError,
        TypeError,
        AttributeError,
    ) as error:
        raise PolecastError(
            f"{path}: is truncated or not a cloud ({error}). Copy or make it again."
        ) from None


def _check_count(path: Path, count: int) -> None:
    if count > MAX_POINTS:
        raise PolecastError(f"{path}: holds over {MAX_POINTS:,} points. Split the cloud.")


def _records(table: np.ndarray, known: int) -> np.ndarray:
    if table.shape[1] < 3:
        raise ValueError(f"it has {len(table):,} rows of {table.shape[1]}")
    names = list(_COLUMNS[: min(table.shape[1], known)])
    return unstructured_to_structured(np.array(table[:, : len(names)], np.float32), names=names)


def _require_xyz(names: tuple[str, ...]) -> None:
    if not {"x", "y", "z"} <= {name.lower() for name in names}:
        raise ValueError("it has no x, y and z")


def _ply(path: Path) -> np.ndarray:
    from trimesh.exchange.ply import load_ply

    with path.open("rb") as file:
        claimed = re.search(rb"element vertex (\d+)", file.read(65536))
        if not claimed or int(claimed[1]) * 6 > path.stat().st_size:
            raise ValueError("its header claims more points than it holds")
        _check_count(path, int(claimed[1]))
        if not int(claimed[1]):
            return _records(np.empty((0, 3)), 3)
        file.seek(0)
        data = load_ply(file, skip_materials=True)["metadata"]["_ply_raw"]["vertex"]["data"]
    columns = {
        name.lower().removeprefix("scalar_"): np.ravel(data[name])
        for name in (data if isinstance(data, dict) else data.dtype.names)
    }
    _require_xyz(tuple(columns))
    if len(columns["x"]) != int(claimed[1]):
        raise ValueError("its header claims more points than it holds")
    return np.rec.fromarrays(list(columns.values()), [(n, c.dtype) for n, c in columns.items()])


def _with_intensity(records: np.ndarray) -> np.ndarray:
    """Open3D has no intensity, so those who write with it use the red channel."""
    names = records.dtype.names or ()
    if set(SOURCE_NAMES["intensity"]) & set(names) or not {"rgb", "red"} & set(names):
        return records
    red = (
        records["red"]
        if "red" in names
        else np.ascontiguousarray(records["rgb"]).view("<u4") >> 16 & 255
    )
    scale = 1 if red.dtype.kind == "f" else 255
    columns = [*(records[name] for name in names), (red / scale).astype(np.float32)]
    return np.rec.fromarrays(
        columns, [(n, c.dtype) for n, c in zip([*names, "intensity"], columns, strict=True)]
    )
