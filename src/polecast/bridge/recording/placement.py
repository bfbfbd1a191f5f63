"""Relates the frame of a topic's boxes to the frame of a LiDAR."""

from typing import NamedTuple

import numpy as np

from polecast.bridge.lgsvl.rig import LidarMount
from polecast.bridge.messages.scene import MAP_FRAME, WORLD_FRAME
from polecast.bridge.profiles import Profile
from polecast.bridge.recording.inbox import Event
from polecast.bridge.recording.transforms import TransformTree

WORLD_FRAMES = (WORLD_FRAME, MAP_FRAME, "World")
_FIX = "Send TF that joins them, or give the LiDAR's pose with --scenario."


class Placement(NamedTuple):
    """The (4, 4) poses of both frames in a common one, and what was assumed to find them."""

    world_from_boxes: np.ndarray
    world_from_sensor: np.ndarray
    assumption: str = ""


def place(
    boxes: Event, cloud: Event, mount: LidarMount | None, tree: TransformTree, profile: Profile
) -> Placement | None:
    """Return the poses at the cloud's stamp, or None if nothing relates the two frames."""
    boxes_root, root_from_boxes = tree.locate(boxes.frame_id, cloud.stamp_ns)
    root, root_from_sensor = tree.locate(cloud.frame_id, cloud.stamp_ns)
    if profile.name == "isaac":
        return _place_in_world(boxes, cloud, mount, Placement(np.eye(4), root_from_sensor), root)
    is_one_frame = boxes.frame_id == cloud.frame_id
    if mount and not profile.sends_origins and (root != boxes_root or is_one_frame):
        return Placement(mount.world_from_boxes, mount.world_from_sensor)
    if root == boxes_root:
        return Placement(root_from_boxes, root_from_sensor)
    if mount and (profile.boxes_in_world or boxes_root in WORLD_FRAMES):
        return Placement(root_from_boxes, mount.world_from_sensor)
    if mount:
        return Placement(mount.world_from_boxes, mount.world_from_sensor)
    if profile.sends_origins:
        return None
    # LGSVL's two sensors usually coincide, whatever their frames are called.
    assumption = f"{_frames(boxes, cloud)}, which are taken to coincide. If they do not: {_FIX}"
    return Placement(root_from_sensor, root_from_sensor, assumption * boxes.content.is_centred)


def _place_in_world(
    boxes: Event, cloud: Event, mount: LidarMount | None, by_tf: Placement, root: str
) -> Placement | None:
    """Isaac Sim's positions are in the world frame, whichever frame the header names."""
    if root in WORLD_FRAMES:
        return by_tf
    if mount:
        return Placement(np.eye(4), mount.world_from_sensor)
    if root == cloud.frame_id != boxes.frame_id:
        return None
    return by_tf._replace(
        assumption=f"Isaac Sim's boxes are in the world frame, and '{root}' is taken to be that "
        f"frame. If it is not, send TF from 'world' to '{cloud.frame_id}', or give --scenario."
    )


def unrelated_warning(boxes: Event, cloud: Event, profile: Profile) -> str:
    """Return the warning for frames that `place` cannot relate."""
    frames = _frames(boxes, cloud)
    if profile.name == "isaac":
        frames = (
            f"{boxes.topic} is in the world frame (its header says '{boxes.frame_id}') and "
            f"{cloud.topic} is in '{cloud.frame_id}'"
        )
    return f"{frames}. Nothing relates these frames, so the clouds stay unlabelled. {_FIX}"


def _frames(boxes: Event, cloud: Event) -> str:
    return (
        f"{boxes.topic} is in the frame '{boxes.frame_id}' and {cloud.topic} is in "
        f"'{cloud.frame_id}'"
    )
