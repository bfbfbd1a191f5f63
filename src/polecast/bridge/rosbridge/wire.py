"""Encodes and decodes rosbridge operations as JSON, CBOR, PNG and fragments."""

import contextlib
import io
import json
import math
import re
import time
import uuid
from typing import Any

import cbor2
import numpy as np
import orjson
import pybase64

from polecast.bridge.messages import definitions
from polecast.bridge.messages.common import Message, time_message
from polecast.core.errors import PolecastError
from polecast.core.files.text import MAX_NESTING

MAX_MESSAGE_BYTES = 128 * 2**20
COMPRESSIONS = ("none", "png", "cbor", "cbor-raw")
_MOST_FRAGMENTS = 1_000_000
_MOST_UNFINISHED = 16
_LONG_DATA_BYTES = 16_384
_DATA_KEY = re.compile(rb'"data": ?"')
_PLACEHOLDER = uuid.uuid4().hex
_TYPED_ARRAY_TAGS = {
    "u2": 69,
    "u4": 70,
    "u8": 71,
    "i1": 72,
    "i2": 77,
    "i4": 78,
    "i8": 79,
    "f4": 85,
    "f8": 86,
}


def decode(data: bytes) -> Message:
    """One operation, from JSON in a text or binary frame, or from CBOR.

    A large cloud's `data` may come back as bytes in place of base64.
    """
    try:
        if data[:1] and 0xA0 <= data[0] <= 0xBF:  # a CBOR map
            operation = cbor2.loads(data, max_depth=MAX_NESTING)
        else:
            operation = _cloud_from_json(data) or _from_json(data)
    except (ValueError, RecursionError, cbor2.CBORError) as error:
        raise PolecastError(f"not JSON or CBOR: {str(error)[:200]}.") from None
    if not isinstance(operation, dict) or not isinstance(operation.get("op"), str):
        raise PolecastError("expected an object with an 'op'.")
    return operation


def _from_json(text: bytes) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return json.loads(text)  # LGSVL writes a bare NaN, which orjson refuses


def _cloud_from_json(text: bytes) -> Message | None:
    """Parse around a large cloud's base64 and decode that in place, which is several times faster.

    The result is None for any other text, and for base64 that is invalid or has JSON escapes.
    """
    if len(text) < _LONG_DATA_BYTES or not (key := _DATA_KEY.search(text, 0, _LONG_DATA_BYTES)):
        return None
    start, end = key.end(), text.find(b'"', key.end())
    if end - start < _LONG_DATA_BYTES:
        return None
    with contextlib.suppress(ValueError, LookupError, TypeError):
        operation = _from_json(text[:start] + _PLACEHOLDER.encode() + text[end:])
        message = operation["msg"]
        if message["data"] == _PLACEHOLDER and "point_step" in message:
            message["data"] = pybase64.b64decode(memoryview(text)[start:end], validate=True)
            return operation
    return None


def to_json(operation: Message) -> bytes:
    """Bytes become base64 and NaN becomes null, as rosbridge sends them."""
    return orjson.dumps(
        operation, default=pybase64.b64encode_as_string, option=orjson.OPT_SERIALIZE_NUMPY
    )


def encode_publish(
    topic: str, type_name: str, message: Message, compression: str, ros: int
) -> bytes:
    if compression == "cbor":
        message = definitions.with_arrays(message, type_name, ros)
    elif compression == "cbor-raw":
        raw = definitions.serialize(message, type_name, ros)
        message = {**time_message(time.time_ns(), 1), "bytes": raw}
    operation = {"op": "publish", "topic": topic, "msg": message}
    if compression.startswith("cbor"):
        return cbor2.dumps(operation, default=_typed_array)
    text = to_json(operation)
    return to_json({"op": "png", "data": _png(text)}) if compression == "png" else text


def _typed_array(encoder: Any, array: np.ndarray) -> None:
    encoder.encode(cbor2.CBORTag(_TYPED_ARRAY_TAGS[array.dtype.str[1:]], array.tobytes()))


def _png(text: bytes) -> bytes:
    from PIL import Image

    side = math.ceil(math.sqrt(len(text) / 3))
    file = io.BytesIO()
    Image.frombytes("RGB", (side, side), text.ljust(3 * side**2, b"\n")).save(
        file, "PNG", compress_level=1
    )
    return file.getvalue()


def fragments(text: bytes, size: int, id: str) -> list[bytes]:
    """JSON cut into operations of `size` characters each; as it is, if it fits."""
    if not size or len(text) <= size:
        return [text]
    whole = text.decode()
    starts = range(0, len(whole), max(size, len(whole) // 10_000))
    return [
        to_json(
            {
                "op": "fragment",
                "id": id,
                "data": whole[k : k + starts.step],
                "num": num,
                "total": len(starts),
            }
        )
        for num, k in enumerate(starts)
    ]


class Reassembler:
    """Joins one peer's fragments, which may come in any order."""

    def __init__(self) -> None:
        self._parts: dict[str, dict[int, str]] = {}
        self._held = 0

    def add(self, fragment: Message) -> Message | None:
        """The whole operation, once this fragment completes it."""
        id, data = str(fragment["id"]), fragment["data"]
        num, total = int(fragment["num"]), int(fragment["total"])
        if not isinstance(data, str) or not 0 <= num < total <= _MOST_FRAGMENTS:
            raise ValueError("it needs text as data, and a num from 0 to below total")
        parts = self._parts.setdefault(id, {})
        self._held += len(data) - len(parts.get(num, ""))
        parts[num] = data
        if self._held > MAX_MESSAGE_BYTES:
            self._parts, self._held = {}, 0
            raise too_large()
        if len(self._parts) > _MOST_UNFINISHED:
            self._take(next(iter(self._parts)))
        return decode(self._take(id).encode()) if len(parts) >= total else None

    def _take(self, id: str) -> str:
        text = "".join(part for _, part in sorted(self._parts.pop(id).items()))
        self._held -= len(text)
        return text


def too_large() -> PolecastError:
    return PolecastError(
        f"the message is over the limit of {MAX_MESSAGE_BYTES:,} bytes and was dropped."
    )
