"""Reads and builds headers, vectors and byte arrays, in their ROS 1 and ROS 2 forms."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pybase64

from polecast.core.errors import PolecastError

Message = dict[str, Any]
_LAST_STAMP_NS = 2**32 * 10**9


def plain_type(name: str) -> str:
    """`pkg/msg/Type` and `pkg/Type` are one type."""
    return name.replace("/msg/", "/").replace("/srv/", "/")


def plain_topic(name: str) -> str:
    """Return the topic's name with one leading slash and no trailing slash."""
    return "/" + name.strip().strip("/")


@contextlib.contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn the exceptions that a malformed message causes into a `PolecastError`."""
    try:
        yield
    except KeyError as error:
        raise PolecastError(f"{what} lacks the field {error}.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise PolecastError(f"{what} is malformed: {str(error)[:200]}.") from None


def read_header(message: Message) -> tuple[int, str]:
    """Return the stamp in nanoseconds and the frame id."""
    header = message["header"]
    stamp = header["stamp"]
    seconds = stamp["secs"] if "secs" in stamp else stamp["sec"]
    stamp_ns = int(seconds) * 10**9 + int(stamp.get("nsecs", stamp.get("nanosec", 0)))
    if not 0 <= stamp_ns < _LAST_STAMP_NS:
        raise ValueError("its stamp is out of range")
    return stamp_ns, str(header.get("frame_id") or "").lstrip("/")[:300]


def time_message(stamp_ns: int, ros: int) -> Message:
    return dict(
        zip(
            ("secs", "nsecs") if ros == 1 else ("sec", "nanosec"),
            divmod(stamp_ns, 10**9),
            strict=True,
        )
    )


def header_message(stamp_ns: int, frame_id: str, ros: int, seq: int = 0) -> Message:
    header = {"stamp": time_message(stamp_ns, ros), "frame_id": frame_id}
    return {"seq": seq, **header} if ros == 1 else header


def read_vector(vector: Message, axes: str = "xyz") -> list[Any]:
    return list(map(vector.__getitem__, axes))


def vector_message(values: Any) -> Message:
    """Build a vector from three values, or a quaternion from four."""
    return dict(zip("xyzw", np.asarray(values, dtype=float).tolist(), strict=False))


def read_bytes(data: Any) -> Any:
    """Return a buffer from base64 text, an array of numbers, or bytes."""
    if isinstance(data, str):
        return pybase64.b64decode(data, validate=True)
    return bytes(data) if isinstance(data, list) else memoryview(data)
