"""Describes each sender's conventions for boxes, and converts to and from them."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.bridge import unity
from polecast.bridge.messages.detections import LGSVL_BOXES_TYPE, VISION_BOXES_TYPE, WireBoxes
from polecast.bridge.messages.objects import AUTOWARE_TYPES, OBJECT_ARRAY_TYPE
from polecast.core.classes import CLASSES, class_of
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rotation_from_rpy, rpy_from_rotation
from polecast.core.names import match_name

DEFAULT_PROFILE = "lgsvl-2020.06"
_LGSVL_LABELS = {"car": "Sedan", "truck": "BoxTruck", "bus": "SchoolBus"}
_WHL = [1, 2, 0]  # width, height and length, out of length, width and height
_LWH = [2, 0, 1]


@dataclass(frozen=True)
class Profile:
    """The axes, box anchor and encoding that one kind of sender uses."""

    name: str
    orientation: Literal["right-handed", "inverse", "euler-difference", "unity"] = "right-handed"
    anchor: Literal["centre", "bottom", "bottom-but-pedestrians"] = "bottom"
    # "sensor": along the header's axes. Otherwise along the object's axes, in full or forward only.
    velocity: Literal["sensor", "object", "forward"] = "forward"
    npc_size_is_whl: bool = False
    yaw_rate_in_x: bool = False
    unity_clouds: bool = False
    binary_frames: bool = False
    # The ground-truth sensor's MaxDistance is the side of a cube, so it reaches half as far.
    truth_in_a_cube: bool = True
    box_types: tuple[str, ...] = (LGSVL_BOXES_TYPE, VISION_BOXES_TYPE)  # the first is the one sent
    # A position is the origin of a 3D model, and `anchor` is only the usual place of that origin.
    sends_origins: bool = False
    anchor_is_given: bool = False  # by the user, so it overrides message types and estimates
    boxes_in_world: bool = False

    @property
    def is_lgsvl(self) -> bool:
        return self.name.startswith("lgsvl")

    @property
    def estimates_offsets(self) -> bool:
        """Whether the offset from each model's origin to its centre is found from its points."""
        return self.sends_origins and not self.anchor_is_given


PROFILES = {
    profile.name: profile
    for profile in (
        Profile(DEFAULT_PROFILE),
        Profile("lgsvl-2019.07", "inverse", "centre", yaw_rate_in_x=True, binary_frames=True),
        Profile(
            "lgsvl-2019.09",
            "inverse",
            "bottom-but-pedestrians",
            npc_size_is_whl=True,
            binary_frames=True,
        ),
        *(
            Profile(f"lgsvl-{release}", "euler-difference", binary_frames=True)
            for release in ("2019.10", "2019.11", "2019.12", "2020.01")
        ),
        Profile("lgsvl-2020.03", binary_frames=True),
        Profile("lgsvl-2020.05", binary_frames=True),
        Profile("lgsvl-2021.1"),
        Profile("lgsvl-2021.2"),
        Profile("lgsvl-2021.3", velocity="object", truth_in_a_cube=False),
        Profile("ros", anchor="centre", velocity="sensor"),
        Profile("unity", "unity", velocity="object", unity_clouds=True),
        Profile("unity-boxes", "unity", velocity="object"),
        Profile("awsim", velocity="object", box_types=AUTOWARE_TYPES, sends_origins=True),
        Profile(
            "carla",
            anchor="bottom-but-pedestrians",
            velocity="sensor",
            box_types=(OBJECT_ARRAY_TYPE,),
            sends_origins=True,
            boxes_in_world=True,
        ),
        Profile(
            "isaac",
            velocity="sensor",
            box_types=(VISION_BOXES_TYPE,),
            sends_origins=True,
            boxes_in_world=True,
        ),
    )
}


def find_profile(name: str, anchor: str | None = None) -> Profile:
    """Return the named profile, with its box anchor replaced if `anchor` is given."""
    profile = PROFILES[match_name(name, PROFILES, "profile")]
    if anchor is None:
        return profile
    is_bottom = match_name(anchor, ("bottom", "centre", "center"), "anchor") == "bottom"
    return replace(profile, anchor="bottom" if is_bottom else "centre", anchor_is_given=True)


def profile_flags(type_name: str) -> str | None:
    """Return the flags that read a type of boxes, or None if no profile reads it."""
    if type_name == VISION_BOXES_TYPE:
        return "--profile isaac for Isaac Sim, or else --profile ros"
    return next(
        (f"--profile {p.name}" for p in PROFILES.values() if type_name in p.box_types), None
    )


def boxes_from_wire(wire: WireBoxes, profile: Profile, vehicle_from_sensor: np.ndarray) -> Boxes:
    """Convert received boxes to centred, right-handed boxes in the sending sensor's frame."""
    if not len(wire.id):
        return Boxes.create()
    if wire.is_centred and not profile.sends_origins:
        # vision_msgs defines its own conventions, and LGSVL never sends it.
        anchor = profile.anchor if profile.anchor_is_given else "centre"
        profile = replace(PROFILES["ros"] if profile.is_lgsvl else profile, anchor=anchor)
    class_by_label = {label: class_of(label) for label in set(wire.label)}
    classes = np.array([class_by_label[label] for label in wire.label])
    position, size, linear, angular = wire.position, wire.size, wire.linear, wire.angular
    rotation = Rotation.from_quat(wire.quaternion).as_matrix()
    if profile.orientation == "unity":
        rotation = rotation_from_rpy(unity.rpy_from_unity(wire.quaternion))
        position, linear = unity.position_from_unity(position), unity.position_from_unity(linear)
        size, angular = size[:, _LWH], -unity.position_from_unity(angular)  # a pseudovector
    elif profile.orientation == "inverse":
        rotation = rotation.transpose(0, 2, 1)
    elif profile.orientation == "euler-difference":  # relative to the vehicle, in another order
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            pitch_roll_yaw = Rotation.from_quat(wire.quaternion).as_euler("YXZ")
        rotation = vehicle_from_sensor[:3, :3].T @ rotation_from_rpy(pitch_roll_yaw[:, [1, 0, 2]])
    if profile.npc_size_is_whl:  # egos have the same label, but their length comes first
        is_npc = (classes != "pedestrian") & (size[:, 2] > size[:, 0])
        size = np.where(is_npc[:, None], size[:, _LWH], size)
    if profile.yaw_rate_in_x:
        angular = np.outer(angular[:, 0] + angular[:, 2], (0, 0, 1))
    if profile.velocity != "sensor":
        linear, angular = (np.einsum("nij,nj->ni", rotation, v) for v in (linear, angular))
    return Boxes.create(
        classes,
        position + anchor_to_centre_m(profile, classes, rotation, size),
        size,
        rpy_from_rotation(rotation),
        id=wire.id,
        velocity_mps=linear,
        angular_velocity_radps=angular,
        score=np.nan if (wire.score == 1).all() else wire.score,  # ground truth has no score
        source_class=[
            label if class_by_label[label] == "other" != label.lower() else ""
            for label in wire.label
        ],
    )


def boxes_to_wire(boxes: Boxes, profile: Profile, vehicle_from_sensor: np.ndarray) -> WireBoxes:
    """Convert boxes to the values that a sender with this profile would publish."""
    rotation, size = boxes.rotations(), boxes.size_m
    position = boxes.centre_m - anchor_to_centre_m(profile, boxes.class_name, rotation, size)
    linear, angular = np.nan_to_num(boxes.velocity_mps), np.nan_to_num(boxes.angular_velocity_radps)
    if profile.velocity != "sensor":
        linear, angular = (np.einsum("nji,nj->ni", rotation, v) for v in (linear, angular))
    if profile.is_lgsvl:
        linear = linear * (1, 0, 0) if profile.velocity == "forward" else linear
        angular = np.outer(angular[:, 2], (1, 0, 0) if profile.yaw_rate_in_x else (0, 0, 1))
    if profile.npc_size_is_whl:
        size = np.where((boxes.class_name != "pedestrian")[:, None], size[:, _WHL], size)
    orientation = Rotation.from_matrix(rotation)
    if profile.orientation == "unity":
        orientation = Rotation.from_quat(unity.rpy_to_unity(boxes.rpy_rad))
        position, linear = unity.position_to_unity(position), unity.position_to_unity(linear)
        size, angular = size[:, _WHL], -unity.position_to_unity(angular)
    elif profile.orientation == "inverse":
        orientation = orientation.inv()
    elif profile.orientation == "euler-difference":
        rpy = rpy_from_rotation(vehicle_from_sensor[:3, :3] @ rotation)
        orientation = Rotation.from_euler("YXZ", rpy[:, [1, 0, 2]])
    labels = boxes.class_name.tolist()
    if profile.name == "isaac":
        labels = [str(CLASSES.index(name)) for name in labels]
    elif profile.name != "ros":
        labels = [_LGSVL_LABELS.get(name, name.capitalize()) for name in labels]
    score = np.nan_to_num(boxes.score, nan=1.0)
    return WireBoxes(
        boxes.id, labels, score, position, orientation.as_quat(), size, linear, angular
    )


def anchor_to_centre_m(
    profile: Profile, classes: np.ndarray, rotation: np.ndarray, size_m: np.ndarray
) -> np.ndarray:
    """Return the (N, 3) offset from each box's anchor to its centre."""
    at_bottom = np.full(len(classes), profile.anchor != "centre")
    if profile.anchor == "bottom-but-pedestrians":
        at_bottom = classes != "pedestrian"
    return rotation[:, :, 2] * (at_bottom * size_m[:, 2] / 2)[:, None]


def swap_cloud_axes(points: np.ndarray, *, to_unity: bool) -> np.ndarray:
    """Return a copy of the points, converted to or from Unity's axes."""
    swapped = points.copy()
    if to_unity:
        swapped["x"], swapped["y"], swapped["z"] = -points["y"], points["z"], points["x"]
    else:
        swapped["x"], swapped["y"], swapped["z"] = points["z"], -points["x"], points["y"]
    return swapped
