"""Finds the pixels at edges, and replaces each by the mean of its four samples."""

from typing import Any

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    bits_of,
    gather,
    load,
    lowest_bit,
    mask_of,
    maximum,
    where,
)
from polecast.sensors.camera.packets import SAMPLES

_CONTRAST = 16  # between neighbours, in any of red, green and blue


@njit(cache=True, nogil=True)
def edge_bits(
    image: np.ndarray, width: int, pixel: np.ndarray, ray_of_pixel: np.ndarray, changed: np.ndarray
) -> np.ndarray:
    """Return the (P,) bits of the pixels that differ from a neighbour, one of which is `changed`.

    `image` is flat, with packed colours, and `changed` is (P,) bits too.
    """
    bits, count = np.zeros(len(pixel), np.uint16), len(ray_of_pixel)
    for p in range(len(pixel)):
        if not changed[p]:
            continue
        here = load(pixel, p * LANES)
        is_used, own = mask_of(changed[p]) & (here >= 0), gather(image, maximum(here, 0))
        for step in (-1, 1, -width, width):
            there = here + step
            is_inside = is_used & (there >= 0) & (there < count)
            found = bits_of(is_inside & _differ(own, gather(image, where(is_inside, there, 0))))
            bits[p] |= found
            while found:
                ray = ray_of_pixel[np.uint32(pixel[p, lowest_bit(found)] + step)]
                found &= found - 1
                if ray >= 0:
                    bits[ray // LANES] |= 1 << ray % LANES
    return bits


@njit(inline="always")
def _differ(a: Any, b: Any) -> Any:
    red, green, blue = (a & 255) - (b & 255), (a >> 8 & 255) - (b >> 8 & 255), (a >> 16) - (b >> 16)
    return maximum(maximum(red * red, green * green), blue * blue) > _CONTRAST**2


@njit(cache=True, nogil=True)
def write_means(image: np.ndarray, pixel: np.ndarray, colour: np.ndarray) -> None:
    """Write the mean light of each pixel's samples, from (Q, 16) packed colours, into the image."""
    pixel, colour = pixel.reshape(-1), colour.reshape(-1)
    for first in range(0, len(pixel), SAMPLES):
        if pixel[first] >= 0:
            mean = 0
            for shift in (0, 8, 16):
                squares = 0
                for k in range(first, first + SAMPLES):
                    squares += (colour[np.uint64(k)] >> shift & 255) ** 2
                mean |= int(np.sqrt(np.float32(squares / SAMPLES)) + np.float32(0.5)) << shift
            image[np.uint32(pixel[first])] = mean
