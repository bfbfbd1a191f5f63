"""Headers, vectors and byte arrays, in ROS 1's and ROS 2's spellings."""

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
    return "/" + name.strip().strip("/")


@contextlib.contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn whatever a malformed message trips over into an error that its sender can read."""
    try:
        yield
    except KeyError as error:
        raise PolecastError(f"{what} lacks the field {error}.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise PolecastError(f"{what} is malformed: {str(error)[:200]}.") from None


def read_header(message: Message) -> tuple[int, str]:
    """The stamp in nanoseconds, and the frame's name."""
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
    return [vector[axis] for axis in axes]


def vector_message(values: Any) -> Message:
    """Three values as x, y, z, or four as x, y, z, w."""
    return dict(zip("xyzw", np.asarray(values, dtype=float).tolist(), strict=False))


def read_bytes(data: Any) -> Any:
    """A buffer from base64, an array of numbers, or bytes."""
    if isinstance(data, str):
        return pybase64.b64decode(data, validate=True)
    return bytes(data) if isinstance(data, list) else memoryview(data)
