"""Finds the pixels at edges, and replaces each by the mean of its four samples."""

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import LANES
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
        for lane in range(LANES if changed[p] else 0):
            i = pixel[p, lane]
            if i < 0 or not changed[p] >> lane & 1:
                continue
            for j in (i - 1, i + 1, i - width, i + width):
                if 0 <= j < count and _differ(image[np.uint32(i)], image[np.uint32(j)]):
                    bits[p] |= 1 << lane
                    ray = ray_of_pixel[np.uint32(j)]
                    if ray >= 0:
                        bits[ray // LANES] |= 1 << ray % LANES
    return bits


@njit(inline="always")
def _differ(a: int, b: int) -> bool:
    red, green, blue = (a & 255) - (b & 255), (a >> 8 & 255) - (b >> 8 & 255), (a >> 16) - (b >> 16)
    return max(abs(red), abs(green), abs(blue)) > _CONTRAST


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
