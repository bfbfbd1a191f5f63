"""Reads messages from ROS 1 bags, ROS 2 bags and MCAP files."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

from polecast.bridge.bag_files import METADATA_KEY, METADATA_NAME, bag_format, path_for_rosbags
from polecast.bridge.messages.common import Message, plain_topic, plain_type
from polecast.bridge.messages.definitions import as_message, full_type, typestore
from polecast.bridge.rosbridge.session import Tap
from polecast.core.errors import PolecastError
from polecast.core.files.text import read_yaml
from polecast.core.running.progress import Progress

log = logging.getLogger(__name__)
TopicFilter = Callable[[str, str], bool]
# A topic, its type, a function that decodes the message, the time at which the bag received it,
# and the message count (0: unknown).
_Entry = tuple[str, str, Callable[[], Message], int, int]
_SENDER = 0


class PacketTap(Protocol):
    """Takes the topics of raw packets, which may have no time of their own."""

    def wants(self, topic: str, type_name: str) -> bool:
        """Return whether this topic is for `take`."""

    def take(self, topic: str, message: Message, logged_ns: int) -> None:
        """Take a message with the time at which the bag received it."""


def topic_types(path: Path) -> dict[str, str]:
    """Return the type of each topic that has messages, as far as the bag can be read."""
    types: dict[str, str] = {}
    with contextlib.suppress(Exception):  # `play_bag` names any fault
        for topic, type_name in (_mcap_topics if _is_mcap(path) else _rosbag_topics)(path):
            types[plain_topic(topic)] = plain_type(type_name)
    return types


def play_bag(
    path: Path, tap: Tap, wants: TopicFilter, packets: PacketTap, progress: Progress
) -> Iterator[int]:
    """Hand the wanted messages of a bag from `find_bag` to the taps.

    After each message, yield the time in nanoseconds at which the bag received it.
    """

    def either_wants(topic: str, type_name: str) -> bool:
        return wants(topic, type_name) or packets.wants(topic, type_name)

    entries = (_mcap if _is_mcap(path) else _rosbag)(path, tap, either_wants)
    done = 0
    while True:
        try:
            topic, type_name, decode, logged_ns, total = next(entries)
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
            if packets.wants(plain_topic(topic), type_name):
                packets.take(plain_topic(topic), _decoded(decode, topic), logged_ns)
            else:
                tap.published(_SENDER, plain_topic(topic), type_name, _decoded(decode, topic))
        except PolecastError as error:
            tap.refused(_SENDER, str(error))
        done += 1
        progress("Messages", done, total)
        yield logged_ns


def is_polecast_export(path: Path) -> bool:
    """Return whether a bag from `find_bag` is an MCAP file that polecast wrote."""
    from mcap.reader import NonSeekingReader

    try:
        if path.is_dir():  # `ros2 bag reindex` has given it metadata
            (path,) = path.glob("*.mcap")
        with path.open("rb") as file:
            return NonSeekingReader(file).get_header().library.startswith("polecast")
    except Exception:  # it is no MCAP file; `play_bag` names any fault
        return False


def _is_mcap(path: Path) -> bool:
    return bag_format(path) == "mcap"


def _decoded(decode: Callable[[], Message], topic: str) -> Message:
    try:
        return decode()
    except Exception as error:
        raise PolecastError(f"a message on {topic} cannot be decoded: {error!r}.") from None


@functools.cache
def _ros2_types(*, is_foxy: bool = False) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    types = dict(typestore(2).fielddefs)
    if is_foxy:  # which CARLA's bridge was made for; its shapes have no polygon yet
        shape = "shape_msgs/msg/SolidPrimitive"
        types[shape] = get_typestore(Stores.ROS2_FOXY).fielddefs[shape]
        # Hesai's driver of that time sent its packets without a header.
        types |= get_types_from_msg("UdpPacket[] packets", "hesai_ros_driver/msg/UdpFrame")
    store = get_typestore(Stores.EMPTY)
    store.register(types)
    return store


def _without_definition(raw: bytes, type_name: str) -> Any:
    """Decode a ROS 2 message whose bag does not define it, as Humble's or else as Foxy's."""
    try:
        return _ros2_types().deserialize_cdr(raw, type_name)
    except Exception:  # the decoder raises whatever the wrong layout leads it to
        return _ros2_types(is_foxy=True).deserialize_cdr(raw, type_name)


def _open_rosbag(path: Path) -> Any:
    from rosbags.highlevel import AnyReader

    paths = [path]
    if path.is_dir():
        # rosbags refuses a folder whose topics name no serialization format, but reads its files.
        info = read_yaml(path / METADATA_NAME)[METADATA_KEY]
        topics = (entry["topic_metadata"] for entry in info["topics_with_message_count"])
        is_unnamed = not all(topic.get("serialization_format") for topic in topics)
        if is_unnamed and (info.get("compression_mode") or "none").lower() == "none":
            paths = [path / Path(name).name for name in info["relative_file_paths"]]
    return AnyReader([path_for_rosbags(one) for one in paths], default_typestore=_ros2_types())


def _rosbag_topics(path: Path) -> Iterator[tuple[str, str]]:
    with _open_rosbag(path) as reader:
        yield from ((c.topic, c.msgtype) for c in reader.connections if c.msgcount)


def _mcap_topics(path: Path) -> Iterator[tuple[str, str]]:
    from mcap.reader import NonSeekingReader

    with path.open("rb") as file:
        if (summary := _summary(file)) and summary.channels and summary.schemas:
            counts = summary.statistics.channel_message_counts if summary.statistics else None
            for id, channel in summary.channels.items():
                if (schema := summary.schemas.get(channel.schema_id)) and (
                    not counts or counts.get(id)
                ):
                    yield channel.topic, schema.name
            return
        for schema, channel, _ in NonSeekingReader(file).iter_messages(log_time_order=False):
            if schema:
                yield channel.topic, schema.name


def _summary(file: Any) -> Any:
    """Return an MCAP file's summary, or None if it was cut off. The file is left at its start."""
    from mcap.reader import make_reader

    try:
        return make_reader(file).get_summary()
    except Exception:
        return None
    finally:
        file.seek(0)


def _rosbag(path: Path, tap: Tap, wants: TopicFilter) -> Iterator[_Entry]:
    with _open_rosbag(path) as reader:
        chosen = [c for c in reader.connections if wants(plain_topic(c.topic), c.msgtype)]
        for connection in chosen:
            tap.advertised(_SENDER, plain_topic(connection.topic), connection.msgtype)
        total = sum(connection.msgcount for connection in chosen)
        for connection, logged_ns, raw in reader.messages(chosen) if chosen else ():

            def decode(raw: bytes = raw, connection: Any = connection) -> Message:
                read = reader.deserialize if connection.msgdef.data else _without_definition
                return as_message(read(raw, connection.msgtype))

            yield connection.topic, connection.msgtype, decode, logged_ns, total


def _mcap(path: Path, tap: Tap, wants: TopicFilter) -> Iterator[_Entry]:
    """Read an MCAP file. Unlike rosbags, this also reads ROS 1 files and truncated files."""
    from mcap.reader import NonSeekingReader

    with path.open("rb") as file:
        summary, total = _summary(file), 0
        for channel in summary.channels.values() if summary else ():
            schema = summary.schemas.get(channel.schema_id) if summary else None
            if summary and schema and wants(plain_topic(channel.topic), schema.name):
                tap.advertised(_SENDER, plain_topic(channel.topic), schema.name)
                total += (
                    summary.statistics.channel_message_counts.get(channel.id, 0)
                    if summary.statistics
                    else 0
                )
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

                yield channel.topic, plain_type(schema.name), decode, message.log_time, total


def _reader(schema: Any, encoding: str) -> Callable[[bytes], Any]:
    """Return a decoder that uses the file's definition, since message types vary by release."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    name = full_type(schema.name)
    if encoding not in ("ros1", "cdr"):
        raise ValueError(f"its encoding is {encoding}, not ros1 or cdr")
    if schema.encoding in ("ros1msg", "ros2msg") and schema.data:
        store = get_typestore(Stores.EMPTY)
        store.register(get_types_from_msg(schema.data.decode(), name))
    elif encoding == "cdr":
        return lambda raw: _without_definition(raw, name)
    else:
        store = typestore(1)
    read = store.deserialize_ros1 if encoding == "ros1" else store.deserialize_cdr
    return lambda raw: read(raw, name)
