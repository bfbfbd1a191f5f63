"""Embree's 8-ray packets, called from compiled code.

embreex ships Embree but casts one ray at a time. Neighbouring rays take nearly the same path
through a bounding volume hierarchy, so a packet is faster (Wald et al., 2001; Embree is by Wald
et al., 2014). The memory layouts and the constants are those of Embree 4's C API.
"""

import ctypes
import functools
import logging
import weakref
from ctypes import c_char_p, c_size_t, c_uint, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from polecast.core.errors import PolecastError

log = logging.getLogger(__name__)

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


def _library_paths(extension: Path) -> list[Path]:
    """List the files that may export Embree's functions, given embreex's `rtcore` extension."""
    # Linux and macOS also search the libraries that the extension links to, but Windows does not.
    # The Windows wheel holds the DLL beside the package, and its build may add a hash to the name.
    return [extension, *sorted((extension.parents[1] / "embreex.libs").glob("embree4*.dll"))]


def _load_library(extension: Path) -> ctypes.CDLL | None:
    for path in _library_paths(extension):
        try:
            library = ctypes.CDLL(str(path))
        except OSError:
            continue
        if all(hasattr(library, name) for name in _SIGNATURES):
            return library
    return None


@functools.cache
def _embree() -> tuple[Any, int] | None:
    from embreex import rtcore

    library = _load_library(Path(rtcore.__file__))
    if library is None:
        log.warning(
            "Embree's ray packets could not be loaded, so rays are cast one at a time, which is "
            "slower. Reinstalling embreex from its wheel may fix this."
        )
        return None
    for name, (result, *arguments) in _SIGNATURES.items():
        getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
    # One thread builds the same tree every time, and leaves the other cores to other workers.
    return library, library.rtcNewDevice(b"threads=1")


def packets_available() -> bool:
    """Return whether ray packets can be cast. If not, the first call in a process warns."""
    return _embree() is not None


class PacketCaster:
    """A `Caster` that sends eight rays at a time to Embree."""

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
                component = directions[k, axis]
                floats[_DIRECTION + axis, lane] = (
                    component if abs(component) > _TINY else np.float32(0)
                )
        intersect(valid, scene, packet, options)
        for lane in range(_LANES):
            k = np.uint64(first + lane)
            distance[k], face[k] = floats[_FAR, lane], ints[_FACE, lane]
    return distance[:count], face[:count]
