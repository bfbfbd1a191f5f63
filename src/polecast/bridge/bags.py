"""Reads messages from ROS 1 bags, ROS 2 bags and MCAP files."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from polecast.bridge.messages.common import Message, plain_topic, plain_type
from polecast.bridge.messages.definitions import as_message, full_type, typestore
from polecast.bridge.rosbridge.session import Tap
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress

log = logging.getLogger(__name__)
TopicFilter = Callable[[str, str], bool]
# A topic, its type, a function that decodes the message, and the message count (0: unknown).
_Entry = tuple[str, str, Callable[[], Message], int]
_SENDER = 0


def play_bag(path: Path, tap: Tap, wants: TopicFilter, progress: Progress) -> Iterator[None]:
    """Hand the wanted messages to the tap, yielding after each."""
    if not path.exists():
        raise PolecastError(f"{path}: no such file. Check the path.")
    path = path.parent if path.name == "metadata.yaml" else path
    if path.is_dir() and not (path / "metadata.yaml").exists():
        path = _only_bag(path)
    entries = (_mcap if path.suffix.lower() == ".mcap" else _rosbag)(path, tap, wants)
    done = 0
    while True:
        try:
            topic, type_name, decode, total = next(entries)
        except StopIteration:
            return
        except Exception as error:  # the readers raise whatever the damage leads them to
            cause = str(error) or type(error).__name__
            if not done:
                raise PolecastError(
                    f"{path}: not a readable ROS 1 bag, ROS 2 bag or MCAP file ({cause}). "
                    "If its recording was cut off, reindex it with ROS's tools."
                ) from None
            log.warning("%s is damaged after %d messages (%s). Those are kept.", path, done, cause)
            return
        try:
            tap.published(_SENDER, plain_topic(topic), type_name, _decoded(decode, topic))
        except PolecastError as error:
            tap.refused(_SENDER, str(error))
        done += 1
        progress("Messages", done, total)
        yield


def is_polecast_export(path: Path) -> bool:
    """Return whether the path is an MCAP file that polecast wrote, or a folder with one."""
    from mcap.reader import NonSeekingReader

    try:
        with (path if path.is_file() else _only_bag(path)).open("rb") as file:
            return NonSeekingReader(file).get_header().library.startswith("polecast")
    except Exception:  # it is no MCAP file; `play_bag` names any fault
        return False


def _only_bag(folder: Path) -> Path:
    names = sorted(p.name for p in folder.iterdir() if p.suffix.lower() in (".bag", ".mcap"))
    if len(names) != 1:
        found = f"several bags, such as {names[0]}. Name one" if names else "no bag. Check the path"
        raise PolecastError(f"{folder} has no metadata.yaml, and holds {found}.")
    return folder / names[0]


def _decoded(decode: Callable[[], Message], topic: str) -> Message:
    try:
        return decode()
    except Exception as error:
        raise PolecastError(f"a message on {topic} cannot be decoded: {error!r}.") from None


def _rosbag(path: Path, tap: Tap, wants: TopicFilter) -> Iterator[_Entry]:
    from rosbags.highlevel import AnyReader

    with AnyReader([path], default_typestore=typestore(2)) as reader:
        chosen = [c for c in reader.connections if wants(plain_topic(c.topic), c.msgtype)]
        for connection in chosen:
            tap.advertised(_SENDER, plain_topic(connection.topic), connection.msgtype)
        total = sum(connection.msgcount for connection in chosen)
        for connection, _, raw in reader.messages(chosen) if chosen else ():

            def decode(raw: bytes = raw, type_name: str = connection.msgtype) -> Message:
                return as_message(reader.deserialize(raw, type_name))

            yield connection.topic, connection.msgtype, decode, total


def _mcap(path: Path, tap: Tap, wants: TopicFilter) -> Iterator[_Entry]:
    """Read an MCAP file. Unlike rosbags, this also reads ROS 1 files and truncated files."""
    from mcap.reader import NonSeekingReader, make_reader

    with path.open("rb") as file:
        try:
            summary = make_reader(file).get_summary()
        except Exception:  # a file that was cut off has no summary, but its start can be read
            summary = None
        total = 0
        for channel in summary.channels.values() if summary else ():
            schema = summary.schemas.get(channel.schema_id) if summary else None
            if summary and schema and wants(plain_topic(channel.topic), schema.name):
                tap.advertised(_SENDER, plain_topic(channel.topic), schema.name)
                total += (
                    summary.statistics.channel_message_counts.get(channel.id, 0)
                    if summary.statistics
                    else 0
                )
        file.seek(0)
        readers: dict[int, Callable[[bytes], Any]] = {}
        for schema, channel, message in NonSeekingReader(file).iter_messages(log_time_order=False):
            if schema and wants(plain_topic(channel.topic), schema.name):

                def decode(
                    schema: Any = schema,
                    encoding: str = channel.message_encoding,
                    raw: bytes = message.data,
                ) -> Message:
                    if schema.id not in readers:
                        readers[schema.id] = _reader(schema, encoding)
                    return as_message(readers[schema.id](raw))

                yield channel.topic, plain_type(schema.name), decode, total


def _reader(schema: Any, encoding: str) -> Callable[[bytes], Any]:
    """Return a decoder that uses the file's definition, since message types vary by release."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    name = full_type(schema.name)
    if encoding not in ("ros1", "cdr"):
        raise ValueError(f"its encoding is {encoding}, not ros1 or cdr")
    store = typestore(1 if encoding == "ros1" else 2)
    if schema.encoding in ("ros1msg", "ros2msg") and schema.data:
        store = get_typestore(Stores.EMPTY)
        store.register(get_types_from_msg(schema.data.decode(), name))
    read = store.deserialize_ros1 if encoding == "ros1" else store.deserialize_cdr
    return lambda raw: read(raw, name)
