"""Arranges a camera's rays in packets of 16, which are the tiles of 4 x 4 pixels."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.raycasting.lanes import (
    LANES,
    count_bits,
    gather,
    lane_numbers,
    load,
    lowest_bit,
    maximum,
    splat,
    sqrt,
    store,
    where,
)
from polecast.sensors.rays import Rays, bare_rays

_SIDE = SAMPLES = 4
# A rotated grid, whose four samples lie in four rows and four columns.
_OFFSETS_PX = np.tile(np.array([[1, 3, -1, -3], [-3, 1, 3, -1]], np.float32) / 8, LANES // SAMPLES)
CORNER_LANES = 1 << 0 | 1 << 3 | 1 << 12 | 1 << 15


class Packets(NamedTuple):
    """P packets of rays that lie close together, in the mount's frame."""

    directions: np.ndarray  # (P, 3, 16) float32 unit vectors, or zero in a lane with no ray
    pixel: np.ndarray  # (P, 16) int32 flat index of each ray's pixel, or -1
    beams: Rays  # one beam around each packet, so that its runs are runs of packets
    steps: np.ndarray  # (P, 2, 3) float32 change of direction for a pixel right, and one down
    ray_rad: float  # the usual angle between neighbouring rays

    def from_image(self, values: np.ndarray) -> np.ndarray:
        """Return the (P, 16, ...) values of each ray's pixel, from a flat image."""
        return values.take(self.pixel, axis=0)


def pixel_directions(lens: Lens, step: int = 1) -> np.ndarray:
    """Return the pixels' (R, 3) float32 unit directions, row by row, in the mount's frame."""
    # The lens model may not reach the corners of the image. Those rays point backward.
    directions = directions_through(lens, lens.pixel_grid(step).reshape(-1, 2))
    return np.where(np.isnan(directions), np.array((-1, 0, 0), np.float32), directions)


def directions_through(lens: Lens, pixels: np.ndarray) -> np.ndarray:
    """Return (N, 3) float32 unit directions in the mount's frame, or NaN outside the lens model."""
    return (lens.rays(pixels) @ MOUNT_FROM_CAMERA[:3, :3].T).astype(np.float32)


@functools.lru_cache(maxsize=4)
def pixel_rays(lens: Lens, step: int = 1) -> Rays:
    """Return the indexed rays of every `step`-th pixel, in the mount's frame."""
    return bare_rays(pixel_directions(lens, step))


@functools.lru_cache(maxsize=4)
def pixel_packets(lens: Lens) -> Packets:
    """Return the packets that hold the ray through the middle of each pixel."""
    flat = np.arange(lens.width * lens.height, dtype=np.int32).reshape(lens.height, lens.width)
    flat = np.pad(flat, [(0, -side % _SIDE) for side in flat.shape], constant_values=-1)
    pixel = flat.reshape(len(flat) // _SIDE, _SIDE, -1, _SIDE).swapaxes(1, 2).reshape(-1, LANES)
    directions = directions_through(lens, lens.pixel_grid().reshape(-1, 2)).take(pixel, axis=0)
    pixel = np.where(np.isnan(directions[..., 0]), -1, pixel)
    directions[pixel < 0] = 0
    is_used = (pixel >= 0).any(axis=1)
    pixel, directions = pixel[is_used], directions[is_used]
    middles = directions.sum(axis=1)
    middles /= np.linalg.norm(middles, axis=1, keepdims=True)
    offsets = np.where(pixel[..., None] < 0, 0, directions - middles[:, None])
    # Half as much again holds any other ray through the same pixels.
    radius_rad = 1.5 * float(np.sqrt(np.einsum("pli,pli->pl", offsets, offsets).max()))
    beams = bare_rays(middles)._replace(radius_rad=radius_rad)
    sorted_directions = np.ascontiguousarray(directions[beams.order].swapaxes(1, 2))
    pixel = pixel[beams.order]
    last = np.column_stack(np.divmod(pixel.max(axis=1), lens.width)[::-1]).astype(float)
    around = directions_through(lens, (last[:, None] - [(0, 0), (1, 0), (0, 1)]).reshape(-1, 2))
    around = around.reshape(-1, 3, 3)
    steps = np.nan_to_num(around[:, :1] - around[:, 1:])
    return Packets(
        sorted_directions, pixel, beams, steps, float(np.median(np.linalg.norm(steps, axis=2)))
    )


def supersampled(packets: Packets, bits: np.ndarray) -> tuple[Packets, np.ndarray]:
    """Return packets with four rays through each pixel whose bit is set, in four lanes in a row.

    The second result is the (Q, 16) flat index of the ray that each new one stands in for.
    """
    directions, parent, starts = _supersample(packets.directions, packets.steps, bits)
    pixel = np.where(parent < 0, -1, of_parents(packets.pixel, parent))
    beams = packets.beams._replace(starts=starts[packets.beams.starts])
    return Packets(directions, pixel, beams, packets.steps[:0], packets.ray_rad / 2), parent.clip(0)


@njit(cache=True, nogil=True)
def of_parents(values: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Return the (Q, 16) values of the samples' parents, from (P, 16) values of 32 bits."""
    out = np.empty(parent.shape, values.dtype)
    for q in range(len(parent)):
        store(out, q * LANES, gather(values, maximum(load(parent, q * LANES), 0)))
    return out


@njit(cache=True, nogil=True)
def bits_of_parents(bits: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Return the (Q,) bits of the samples' parents, from (P,) bits."""
    out = np.zeros(len(parent), np.uint16)
    for q in range(len(parent)):
        for first in range(0, LANES, SAMPLES):
            if bits[parent[q, first] // LANES] >> parent[q, first] % LANES & 1:
                out[q] |= (2**SAMPLES - 1) << first
    return out


@njit(cache=True, nogil=True)
def _supersample(
    directions: np.ndarray, steps: np.ndarray, bits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(len(bits) + 1, np.int32)
    for p in range(len(bits)):
        starts[p + 1] = starts[p] + (count_bits(bits[p]) + SAMPLES - 1) // SAMPLES
    out, parent = (
        np.zeros((starts[-1], 3, LANES), np.float32),
        np.full((starts[-1], LANES), -1, np.int32),
    )
    right, down = load(_OFFSETS_PX, 0), load(_OFFSETS_PX, LANES)
    for p in range(len(bits)):
        left = np.int64(bits[p])
        for q in range(starts[p], starts[p + 1]):
            source = splat(np.int32(-1))
            for first in range(0, LANES, SAMPLES):
                lane = lowest_bit(left) if left else -1
                source = where(lane_numbers() >= first, lane, source)
                left &= left - 1
            at = maximum(source, 0) + 3 * LANES * p
            x = gather(directions, at) + right * steps[p, 0, 0] + down * steps[p, 1, 0]
            y = gather(directions, at + LANES) + right * steps[p, 0, 1] + down * steps[p, 1, 1]
            z = gather(directions, at + 2 * LANES) + right * steps[p, 0, 2] + down * steps[p, 1, 2]
            scale = where(source >= 0, 1 / sqrt(x * x + y * y + z * z), 0)
            for axis, values in enumerate((x, y, z)):
                store(out, (3 * q + axis) * LANES, values * scale)
            store(parent, q * LANES, where(source >= 0, source + LANES * p, -1))
    return out, parent, starts


@njit(inline="always")
def load_vectors(table: np.ndarray, packet: int) -> tuple[Any, Any, Any]:
    """Return the x, y and z of one packet of a (P, 3, 16) table."""
    first = 3 * LANES * packet
    return load(table, first), load(table, first + LANES), load(table, first + 2 * LANES)


def as_bits(flags: np.ndarray) -> np.ndarray:
    """Return (P, 16) flags as (P,) uint16, whose bit k is lane k."""
    return np.packbits(flags.ravel(), bitorder="little").view("<u2")


def as_flags(bits: np.ndarray) -> np.ndarray:
    """The opposite of `as_bits`."""
    return np.unpackbits(bits.view(np.uint8), bitorder="little").reshape(-1, LANES).view(bool)
