"""Converts between plain dictionaries and ROS serialization, with the rosbags library."""

import dataclasses
import functools
from typing import Any

import numpy as np

from polecast.bridge.messages.common import Message, plain_type, read_bytes
from polecast.bridge.messages.type_texts import type_texts

_ROS1_NAMES = {"sec": "secs", "nanosec": "nsecs"}
_BYTES = ("uint8", "char", "byte")


@functools.cache
def typestore(ros: int) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros == 1 else Stores.ROS2_HUMBLE)
    types: dict[str, Any] = {}
    for name, text in type_texts(ros).items():
        if name not in store.fielddefs:
            types |= get_types_from_msg(text, name)
    store.register(types)
    return store


def full_type(name: str) -> str:
    return plain_type(name).replace("/", "/msg/", 1)


def fields_of(type_name: str, ros: int) -> list[tuple[str, str, int]] | None:
    """Each field's name, type and length (-1: no array, 0: any length). None if unknown."""
    definition = typestore(ros).fielddefs.get(full_type(type_name))
    if definition is None:
        return None
    fields = []
    for name, (node, detail) in definition[1]:
        length = -1
        if node.name in ("ARRAY", "SEQUENCE"):
            length = detail[1] if node.name == "ARRAY" else 0
            node, detail = detail[0]
        fields.append((name, detail[0] if node.name == "BASE" else plain_type(detail), length))
    return fields


def definition_text(type_name: str, ros: int) -> str:
    if fields_of(type_name, ros) is None:
        return ""
    return typestore(ros).generate_msgdef(full_type(type_name), ros_version=ros)[0]


def with_arrays(message: Message, type_name: str, ros: int) -> Message:
    """The message with its byte arrays as bytes and its numeric arrays as numpy's."""
    typed = dict(message)
    for name, kind, length in fields_of(type_name, ros) or ():
        if (value := message.get(name)) is None:
            continue
        if "/" in kind:
            parts = [with_arrays(part, kind, ros) for part in (value if length >= 0 else [value])]
            typed[name] = parts if length >= 0 else parts[0]
        elif length >= 0 and kind in _BYTES:
            typed[name] = bytes(read_bytes(value))
        elif length >= 0 and kind not in ("string", "bool"):
            typed[name] = np.array(value, dtype=kind)
    return typed


def serialize(message: Message, type_name: str, ros: int) -> bytes:
    """ROS 1's wire format, or ROS 2's CDR. Missing fields take their defaults."""
    store = typestore(ros)
    write = store.serialize_ros1 if ros == 1 else store.serialize_cdr
    return bytes(write(_native(message, type_name, ros), full_type(type_name)))


def deserialize(data: bytes, type_name: str, ros: int) -> Message:
    """The opposite of `serialize`. Bytes that do not fit the type raise some exception."""
    store = typestore(ros)
    read = store.deserialize_ros1 if ros == 1 else store.deserialize_cdr
    return as_message(read(data, full_type(type_name)))


def _native(value: Any, kind: str, ros: int) -> Any:
    if "/" not in kind:
        if kind.startswith("float"):
            return np.nan if value is None else float(value or 0)
        return (value or "") if kind == "string" else int(value or 0)
    given = value or {}
    fields = {}
    for name, part_kind, length in _cached_fields(kind, ros):
        part = given.get(name, given.get(_ROS1_NAMES.get(name), 0))
        if length < 0:
            fields[name] = _native(part, part_kind, ros)
        elif part_kind in _BYTES:
            fields[name] = np.frombuffer(read_bytes(part or bytes(length)), np.uint8)
        else:
            items = [_native(item, part_kind, ros) for item in part or [0] * length]
            is_numeric = "/" not in part_kind and part_kind != "string"
            fields[name] = np.array(items, dtype=part_kind) if is_numeric else items
    return typestore(ros).types[full_type(kind)](**fields)


@functools.cache
def _cached_fields(type_name: str, ros: int) -> list[tuple[str, str, int]]:
    fields = fields_of(type_name, ros)
    if fields is None:
        raise ValueError(f"the definition of {type_name} is not known here")
    return fields


def as_message(native: Any) -> Any:
    """One of rosbags' objects as plain dicts and lists. Arrays stay as they are."""
    if dataclasses.is_dataclass(native):
        return {
            field.name: as_message(getattr(native, field.name))
            for field in dataclasses.fields(native)
        }
    return [as_message(item) for item in native] if isinstance(native, list) else native
