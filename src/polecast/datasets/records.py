"""Compiled passes over a cloud's point records. Other threads can run during each."""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import intrinsic


def xyz_columns(records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return views of the (P,) x, y and z."""
    return records["x"], records["y"], records["z"]


@intrinsic
def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` of float64s, fused where the processor can do that."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        from llvmlite.ir import FunctionType

        kind = values[0].type
        function = builder.module.declare_intrinsic(
            "llvm.fmuladd", [kind], FunctionType(kind, [kind] * 3)
        )
        return builder.call(function, values)

    return a(a, b, c), generate


@njit(cache=True, inline="always")
def _row(pose: np.ndarray, axis: int) -> tuple[float, float, float, float]:
    return pose[axis, 0], pose[axis, 1], pose[axis, 2], pose[axis, 3]


@njit(cache=True, inline="always")
def _coordinate(row: tuple[float, float, float, float], x: float, y: float, z: float) -> float:
    """One row of a transform, rounded as BLAS rounds it in `transform_points`."""
    total = _multiply_add(np.float64(x), row[0], 0.0)
    total = _multiply_add(np.float64(y), row[1], total)
    return _multiply_add(np.float64(z), row[2], total) + row[3]


@njit(cache=True, nogil=True)
def move_in_place(new_from_old: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    """Apply a (4, 4) transform to the (P,) coordinates."""
    to_x, to_y, to_z = _row(new_from_old, 0), _row(new_from_old, 1), _row(new_from_old, 2)
    for i in range(len(x)):
        a, b, c = x[i], y[i], z[i]
        x[i] = _coordinate(to_x, a, b, c)
        y[i] = _coordinate(to_y, a, b, c)
        z[i] = _coordinate(to_z, a, b, c)


@njit(cache=True, nogil=True)
def moved_above(new_from_old: np.ndarray, xyz_m: np.ndarray, least_z_m: float) -> np.ndarray:
    """Transform (P, 3) points to float32, and keep those whose new z is above the limit."""
    to_x, to_y, to_z = _row(new_from_old, 0), _row(new_from_old, 1), _row(new_from_old, 2)
    kept, count = np.empty((len(xyz_m), 3), np.float32), 0
    for i in range(len(xyz_m)):
        x, y, z = xyz_m[i, 0], xyz_m[i, 1], xyz_m[i, 2]
        height_m = np.float32(_coordinate(to_z, x, y, z))
        if height_m > np.float32(least_z_m):
            row = kept[np.uint64(count)]
            row[0], row[1], row[2] = (
                _coordinate(to_x, x, y, z),
                _coordinate(to_y, x, y, z),
                height_m,
            )
            count += 1
    return kept[:count]


def quick_digest(xyz_m: np.ndarray) -> bytes:
    """Hash (P, 3) points as float32, in any order. The hash is for one run, and is never stored."""
    return _summed_hashes(np.ascontiguousarray(xyz_m, np.float32).view(np.uint32).ravel()).tobytes()


@njit(cache=True, inline="always")
def _scrambled(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return value ^ (value >> np.uint64(29))


@njit(cache=True, nogil=True)
def _summed_hashes(bits: np.ndarray) -> np.ndarray:
    first = second = np.uint64(0)
    for i in range(len(bits) // 3):
        x, y, z = bits[np.uint64(3 * i)], bits[np.uint64(3 * i + 1)], bits[np.uint64(3 * i + 2)]
        value = _scrambled(_scrambled(np.uint64(x) << np.uint64(32) | np.uint64(y)) ^ np.uint64(z))
        first += value
        second += _scrambled(value)
    return np.array([first, second, np.uint64(len(bits))])


def stacked_xyz(records: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the (P, 3) positions, as `Frame.xyz_m` does, and whether all of them are finite."""
    columns = xyz_columns(records)
    xyz = np.empty((len(records), 3), np.result_type(*columns))
    return xyz, _stack(*columns, xyz)


@njit(cache=True, nogil=True)
def _stack(x: np.ndarray, y: np.ndarray, z: np.ndarray, xyz: np.ndarray) -> bool:
    is_finite = True
    for i in range(len(x)):
        a, b, c = x[i], y[i], z[i]
        xyz[i, 0], xyz[i, 1], xyz[i, 2] = a, b, c
        is_finite &= (a - a) + (b - b) + (c - c) == 0
    return is_finite


@njit(cache=True, nogil=True)
def all_from_0_to_1(values: np.ndarray) -> bool:
    """Return whether every one of the (P,) values is from 0 to 1."""
    outside = 0
    for i in range(len(values)):
        outside += not (values[i] >= 0) & (values[i] <= 1)
    return outside == 0


def packed_xyzi(records: np.ndarray, intensity_scale: float = 1.0, columns: int = 4) -> np.ndarray:
    """Return (P, columns) float32 x, y, z and intensity. The caller fills any further column."""
    intensity = records["intensity"]
    if intensity.dtype != np.float32:
        intensity, intensity_scale = intensity * intensity_scale, 1.0
    rows = np.empty((len(records), columns), "<f4")
    _pack(*xyz_columns(records), intensity, np.float32(intensity_scale), rows)
    return rows


@njit(cache=True, nogil=True)
def _pack(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, intensity: np.ndarray, scale: Any, rows: np.ndarray
) -> None:
    for i in range(len(x)):
        rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = x[i], y[i], z[i], intensity[i] * scale
