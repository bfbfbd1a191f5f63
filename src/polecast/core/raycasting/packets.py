"""Embree's 8-ray packets, called from compiled code.

embreex ships Embree but casts one ray at a time. Neighbouring rays take nearly the same way
through a BVH, so a packet is faster. Layouts and constants are Embree 4's C API.
"""

import ctypes
import functools
import weakref
from ctypes import c_char_p, c_size_t, c_uint, c_void_p
from typing import Any

import numpy as np
from numba import njit

from polecast.core.errors import PolecastError

_ROBUST = 1 << 2  # no ray slips between two triangles that share an edge
_TRIANGLES, _INDEX_BUFFER, _VERTEX_BUFFER, _UINT3, _FLOAT3 = 0, 0, 1, 0x5003, 0x9003
_LANES = 8
_TINY = np.float32(1e-15)
# RTCRayHit8 is rows of 8 four-byte values. After it we keep the call's other arguments.
_ORIGIN, _DIRECTION, _FAR, _MASK, _FACE, _GEOMETRY = 0, 4, 8, 9, 17, 18
_VALID, _OPTIONS, _ROWS = 44, 46, 48
_COHERENT = 1 << 16
_SIGNATURES: dict[str, list[Any]] = {
    "rtcNewDevice": [c_void_p, c_char_p],
    "rtcNewScene": [c_void_p, c_void_p],
    "rtcNewGeometry": [c_void_p, c_void_p, c_uint],
    "rtcSetNewGeometryBuffer": [c_void_p, c_void_p, c_uint, c_uint, c_uint, c_size_t, c_size_t],
    "rtcSetSceneFlags": [None, c_void_p, c_uint],
    "rtcCommitGeometry": [None, c_void_p],
    "rtcAttachGeometry": [c_uint, c_void_p, c_void_p],
    "rtcReleaseGeometry": [None, c_void_p],
    "rtcCommitScene": [None, c_void_p],
    "rtcReleaseScene": [None, c_void_p],
    "rtcGetDeviceError": [c_uint, c_void_p],
    "rtcIntersect8": [None, c_size_t, c_size_t, c_size_t, c_size_t],
}


@functools.cache
def _embree() -> tuple[Any, int] | None:
    from embreex import rtcore

    library = ctypes.CDLL(rtcore.__file__)  # Linux and macOS also search what it links to
    if not all(hasattr(library, name) for name in _SIGNATURES):
        return None
    for name, (result, *arguments) in _SIGNATURES.items():
        getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
    # One thread builds the same tree every time, and leaves the other cores to other workers.
    return library, library.rtcNewDevice(b"threads=1")


def packets_available() -> bool:
    return _embree() is not None


class PacketCaster:
    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        embree = _embree()
        assert embree is not None
        api, device = embree
        self._intersect, self._scene = api.rtcIntersect8, api.rtcNewScene(device)
        weakref.finalize(self, api.rtcReleaseScene, self._scene)
        api.rtcSetSceneFlags(self._scene, _ROBUST)
        geometry = api.rtcNewGeometry(device, _TRIANGLES)
        for kind, layout, rows in (
            (_VERTEX_BUFFER, _FLOAT3, np.ascontiguousarray(vertices, np.float32)),
            (_INDEX_BUFFER, _UINT3, np.ascontiguousarray(faces, np.uint32)),
        ):
            if buffer := api.rtcSetNewGeometryBuffer(geometry, kind, 0, layout, 12, len(rows)):
                ctypes.memmove(buffer, rows.ctypes.data, rows.nbytes)
        api.rtcCommitGeometry(geometry)
        api.rtcAttachGeometry(self._scene, geometry)
        api.rtcReleaseGeometry(geometry)
        api.rtcCommitScene(self._scene)
        if code := api.rtcGetDeviceError(device):
            raise PolecastError(
                f"Embree could not take {len(faces):,} triangles (error {code}). Use fewer."
            )

    def cast(self, origins: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _cast(self._intersect, self._scene, origins, directions)


@njit(cache=True)
def _cast(
    intersect: Any, scene: int, origins: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = len(origins)
    distance, face = np.empty(count + _LANES, np.float32), np.empty(count + _LANES, np.int32)
    memory = np.zeros((_ROWS + 4) * _LANES, np.float32)
    skip = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 4  # packets are aligned to 64 bytes
    floats = memory[skip : skip + _ROWS * _LANES].reshape(_ROWS, _LANES)
    ints = floats.view(np.int32)
    packet, valid = np.uint64(floats.ctypes.data), np.uint64(ints[_VALID].ctypes.data)
    ints[_MASK] = ints[_VALID] = -1
    ints[_OPTIONS, 0], ints[_OPTIONS, 1] = _COHERENT, -1  # flags, and all features
    options = np.uint64(ints[_OPTIONS].ctypes.data)
    for first in range(0, count, _LANES):
        for lane in range(_LANES):
            # The last packet repeats the last ray. Unsigned indices spare a check.
            k = np.uint64(min(first + lane, count - 1))
            floats[_FAR, lane], ints[_FACE, lane], ints[_GEOMETRY, lane] = np.inf, -1, -1
            for axis in range(3):
                floats[_ORIGIN + axis, lane] = origins[k, axis]
                # Embree sorts a packet by sign but takes a tiny negative as positive, and misses.
                way = directions[k, axis]
                floats[_DIRECTION + axis, lane] = way if abs(way) > _TINY else np.float32(0)
        intersect(valid, scene, packet, options)
        for lane in range(_LANES):
            k = np.uint64(first + lane)
            distance[k], face[k] = floats[_FAR, lane], ints[_FACE, lane]
    return distance[:count], face[:count]
