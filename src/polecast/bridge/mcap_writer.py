"""Writes frames to a ROS 2 MCAP file, for Foxglove, RViz and `ros2 bag play`."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from polecast.bridge.messages.definitions import definition_text, serialize
from polecast.bridge.playback import frame_messages, topic_types
from polecast.bridge.profiles import PROFILES
from polecast.core.frame import CameraFrame, Frame
from polecast.core.version import __version__


def write_mcap(path: Path, frames: Iterable[Frame | CameraFrame]) -> None:
    """Write the frames' messages in the `ros` profile, with CDR encoding."""
    from mcap.writer import Writer

    schemas: dict[str, int] = {}
    channels: dict[str, int] = {}
    counts: Counter[str] = Counter()
    with path.open("wb") as file:
        writer = Writer(file)
        writer.start(profile="ros2", library=f"polecast {__version__}")
        for frame in frames:
            types = topic_types(
                frame.unit, frame.sensor, 2, is_camera=isinstance(frame, CameraFrame)
            )
            # `ros2 bag play --clock` makes its own clock.
            for topic, message in frame_messages(frame, 0, PROFILES["ros"], 2, with_clock=False):
                name = types[topic]
                if name not in schemas:
                    schemas[name] = writer.register_schema(
                        name, "ros2msg", definition_text(name, 2).encode()
                    )
                if topic not in channels:
                    channels[topic] = writer.register_channel(
                        topic, "cdr", schemas[name], {"offered_qos_profiles": ""}
                    )
                data = serialize(message, name, 2)
                writer.add_message(
                    channels[topic], frame.stamp_ns, data, frame.stamp_ns, counts[topic]
                )
                counts[topic] += 1
        writer.finish()
