"""Point records from PCD, PLY, BIN, NPY, CSV, LAS and LAZ files."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from polecast.core.errors import PolecastError
from polecast.core.frame import MAX_POINTS
from polecast.core.point_times import named_columns
from polecast.core.points import SOURCE_NAMES
from polecast.core.running.progress import Progress, silent
from polecast.datasets.importing.csv_clouds import read_csv_blocks
from polecast.datasets.importing.las_clouds import LAS_SUFFIXES, read_las_blocks
from polecast.datasets.importing.source import as_records
from polecast.datasets.pcd import read_pcd, read_pcd_blocks

CLOUD_SUFFIXES = (".pcd", ".ply", ".bin", ".npy")
BLOCK_POINTS = 300_000
_COLUMNS = ("x", "y", "z", "intensity", "ring")
# No coordinate is outside this range, in any unit. Over half of all bit patterns are.
_SMALLEST_COORDINATE = 1e-25
_LARGEST_COORDINATE = 1e10
_MOST_WILD_SHARE = 0.1
_CHECKED_POINTS = 2000


def read_cloud_file(path: Path, bin_columns: int, unit_m: float | None = None) -> np.ndarray:
    """Return a file's (P,) records, with its own fields and with x, y and z in metres.

    `unit_m` is the length of the file's unit. It overrides a unit that the file declares.
    """
    suffix = path.suffix.lower()
    if suffix == ".csv" or suffix in LAS_SUFFIXES:
        blocks = []
        for block in read_cloud_blocks(path, bin_columns, unit_m):
            blocks.append(block)
            check_count(path, sum(map(len, blocks)))
        return np.concatenate(blocks)
    with _explain_damage(path):
        if suffix == ".pcd":
            records = _with_intensity(read_pcd(path))
        elif suffix == ".ply":
            records = _with_intensity(_ply(path))
        elif suffix == ".bin":
            records = _bin(path, bin_columns)
        else:
            records = _npy(path)
    return _in_metres(records, unit_m)


def read_cloud_blocks(
    path: Path, bin_columns: int, unit_m: float | None, progress: Progress = silent
) -> Iterator[np.ndarray]:
    """Like `read_cloud_file`, in one block or more. A format that cannot be streamed has one."""
    suffix = path.suffix.lower()
    with _explain_damage(path):
        if suffix == ".csv":
            yield from read_csv_blocks(path, unit_m, progress)
        elif suffix in LAS_SUFFIXES:
            yield from read_las_blocks(path, unit_m, BLOCK_POINTS, progress)
        elif suffix == ".pcd":
            for block in read_pcd_blocks(path, BLOCK_POINTS):
                yield _in_metres(_with_intensity(block), unit_m)
        elif suffix == ".npy" and (table := _mapped_npy(path)).dtype.names and table.size:
            _require_xyz(table.dtype.names)
            for start in range(0, table.size, BLOCK_POINTS):
                yield _in_metres(np.array(table.ravel()[start : start + BLOCK_POINTS]), unit_m)
        else:
            yield read_cloud_file(path, bin_columns, unit_m)


@contextlib.contextmanager
def _explain_damage(path: Path) -> Iterator[None]:
    try:
        yield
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


def check_count(path: Path, count: int) -> None:
    if count > MAX_POINTS:
        raise PolecastError(f"{path}: holds over {MAX_POINTS:,} points. Split the cloud.")


def _in_metres(records: np.ndarray, unit_m: float | None) -> np.ndarray:
    if unit_m in (None, 1):
        return records
    columns = named_columns(records)
    with np.errstate(invalid="ignore"):
        scaled = {axis: columns[axis].astype(np.float64) * unit_m for axis in "xyz"}
    return as_records(columns | scaled)


def _bin(path: Path, columns: int) -> np.ndarray:
    size_bytes = path.stat().st_size
    check_count(path, size_bytes // (4 * columns))
    values = np.fromfile(path, "<f4")
    rows = values[: len(values) // columns * columns].reshape(-1, columns)
    if _are_wild(rows[:, :3]):
        is_double = not _are_wild(values[: len(values) // 2 * 2].view("<f8")[:, None])
        found = "64-bit floats" if is_double else "integers, packets or packed records"
        raise PolecastError(
            f"{path}: its bytes are not float32 points, and may be {found}. A BIN cloud has 3 to 6 "
            "little-endian 32-bit floats a point. Save the points in that form, or as NPY or PCD."
        )
    if size_bytes % (4 * columns):
        raise ValueError(f"its size is not a whole number of points of {columns} floats")
    fifth = rows[:, 4:5]
    with np.errstate(invalid="ignore"):
        has_ring = ((fifth >= 0) & (fifth < 1024) & (fifth % 1 == 0)).all()
    return _records(rows, 5 if has_ring else 4)


def _are_wild(rows: np.ndarray) -> bool:
    """Return whether many of these values are too large or too small to be coordinates."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(rows[:: len(rows) // _CHECKED_POINTS + 1])
        # Writers mark a ray with no return by zero, NaN, infinity or the largest float.
        sizes = sizes[(sizes > 0) & (sizes < np.finfo(sizes.dtype).max)]
    is_wild = (sizes < _SMALLEST_COORDINATE) | (sizes > _LARGEST_COORDINATE)
    return bool(is_wild.sum() > _MOST_WILD_SHARE * len(sizes))


def _mapped_npy(path: Path) -> np.ndarray:
    return np.load(path, mmap_mode="r", allow_pickle=False)  # mapping checks the length first


def _npy(path: Path) -> np.ndarray:
    table = _mapped_npy(path)
    if table.dtype.names is None:
        is_sideways = table.ndim == 2 and 3 <= len(table) <= 6 and table.shape[1] > 16
        check_count(path, table.size // max(table.shape[0 if is_sideways else -1], 1))
        return _records(table.T if is_sideways else table.reshape(-1, table.shape[-1]), 4)
    check_count(path, table.size)
    _require_xyz(table.dtype.names)
    return np.array(table).ravel()


def _records(table: np.ndarray, known: int) -> np.ndarray:
    if table.shape[1] < 3:
        raise ValueError(f"it has {len(table):,} rows of {table.shape[1]}")
    names = list(_COLUMNS[: min(table.shape[1], known)])
    kind = np.float32 if table.dtype == np.float32 else np.float64  # map coordinates need 64 bits
    return unstructured_to_structured(np.array(table[:, : len(names)], kind), names=names)


def _require_xyz(names: tuple[str, ...]) -> None:
    if not {"x", "y", "z"} <= {name.lower() for name in names}:
        raise ValueError("it has no x, y and z")


def _ply(path: Path) -> np.ndarray:
    from trimesh.exchange.ply import load_ply

    with path.open("rb") as file:
        claimed = re.search(rb"element vertex (\d+)", file.read(65536))
        if not claimed or int(claimed[1]) * 6 > path.stat().st_size:
            raise ValueError("its header claims more points than it holds")
        check_count(path, int(claimed[1]))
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
    return as_records(columns)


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
    columns = {name: records[name] for name in names}
    return as_records(columns | {"intensity": (red / scale).astype(np.float32)})
