"""This module defines the classes that a model detects, each a group of polecast's classes."""

from collections.abc import Sequence

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.names import as_list, match_name

Groups = dict[str, list[str]]
VEHICLE_CLASSES = ["car", "van", "truck", "trailer", "bus"]
_NAMED = {
    "vehicle": VEHICLE_CLASSES,
    "cyclist": ["bicycle", "motorcycle"],
}


def parse_groups(texts: Sequence[str]) -> Groups:
    """Parse texts that are each a class, `vehicle`, `cyclist`, or `NAME=class+class`."""
    groups: Groups = {}
    for text in as_list(texts):
        name, equals, members = text.partition("=")
        if equals:
            groups[name.strip()] = [
                match_name(member, CLASSES, "class") for member in members.split("+")
            ]
        else:
            name = match_name(name, [*CLASSES, *_NAMED], "class")
            groups[name] = _NAMED.get(name, [name])
    members_of_all = [member for members in groups.values() for member in members]
    if not groups or len(set(members_of_all)) < len(members_of_all):
        raise PolecastError("--classes needs at least one class, and each in one group only.")
    return groups


def group_numbers(groups: Groups, class_names: np.ndarray) -> np.ndarray:
    """Return the (N,) index of each class's group, or -1 for a class that is in no group."""
    number = {member: k for k, members in enumerate(groups.values()) for member in members}
    return np.array([number.get(name, -1) for name in class_names.tolist()], dtype=int)


def is_vehicle_group(members: Sequence[str]) -> bool:
    return set(members) <= set(VEHICLE_CLASSES)


def with_vehicles_joined(groups: Groups) -> Groups:
    """The groups, with all that hold only kinds of vehicle as the one group `vehicle`."""
    joined: Groups = {}
    for name, members in groups.items():
        joined.setdefault("vehicle" if is_vehicle_group(members) else name, []).extend(members)
    return joined
