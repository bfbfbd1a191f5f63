"""The classes of road user, and the conversion of other sources' class names and track ids."""

import functools
import hashlib

import numpy as np

from polecast.core.names import normalise_name

CLASSES = (
    "car",
    "van",
    "truck",
    "trailer",
    "bus",
    "motorcycle",
    "bicycle",
    "pedestrian",
    "cone",
    "other",
)
CLASS_COLOURS = {
    "car": (80, 220, 120),
    "van": (190, 230, 70),
    "truck": (255, 160, 50),
    "trailer": (215, 120, 60),
    "bus": (255, 220, 70),
    "motorcycle": (200, 130, 255),
    "bicycle": (255, 120, 210),
    "pedestrian": (255, 85, 85),
    "cone": (255, 190, 150),
    "other": (210, 210, 210),
}
_OTHER_NAMES = {
    "car": "sedan saloon suv jeep hatchback vehicle ego policecar emergency emergencyvehicle",
    "van": "minivan",
    "truck": "boxtruck lorry trucktractor concretetruck constructionvehicle construction "
    "longvehicle",
    "bus": "schoolbus longbus",
    "motorcycle": "motorcyclist motorcyclerider motorcylerider motorbike motor scooter "
    "scooterrider",
    "bicycle": "cyclist bicyclist bicyclerider bike rider",
    "pedestrian": "person personsitting child roadworker walker human",
    "cone": "trafficcone",
}
_CLASS_OF = {name: name for name in CLASSES} | {
    other: name for name, others in _OTHER_NAMES.items() for other in others.split()
}

# Wide bounds on a box's longer side, shorter side and height. Outside them, its class is wrong.
_SIZE_LIMITS_M = {
    "car": ((1.5, 0.8, 0.5), (12, 4, 4.5)),
    "van": ((1.5, 0.8, 0.5), (15, 4.5, 5)),
    "truck": ((1.5, 0.8, 0.5), (60, 8, 15)),
    "trailer": ((0.8, 0.5, 0.3), (60, 8, 10)),
    "bus": ((2.5, 1, 1), (40, 6, 7)),
    "motorcycle": ((0.4, 0.1, 0.3), (6, 3, 3.5)),
    "bicycle": ((0.4, 0.1, 0.3), (6, 3, 3.5)),
    "pedestrian": ((0.1, 0.05, 0.2), (3.5, 3, 3.5)),
}


def has_plausible_size(class_name: np.ndarray, size_m: np.ndarray) -> np.ndarray:
    """Return (N,) whether each length, width and height is possible for its class."""
    sides_m = np.column_stack([np.sort(size_m[:, :2])[:, ::-1], size_m[:, 2]])
    plausible = np.ones(len(sides_m), dtype=bool)
    for name, (least_m, most_m) in _SIZE_LIMITS_M.items():
        plausible &= (class_name != name) | ((sides_m >= least_m) & (sides_m <= most_m)).all(axis=1)
    return plausible


def find_class(name: str) -> str | None:
    """Return the class that a name such as `Person` stands for, or None if it is unknown."""
    return _CLASS_OF.get(normalise_name(name))


@functools.lru_cache(maxsize=1024)
def class_of(source_name: str) -> str:
    """Return polecast's class for a name that a simulator or a dataset uses."""
    # nuScenes' names go from the general to the particular, as in vehicle.bus.rigid.
    name = source_name.split(".")[1] if "." in source_name.strip(".") else source_name
    return find_class(name) or "other"


def track_id(name: object) -> int:
    """A whole number as it is, nothing as -1, and any other id as a hash of it."""
    text = "" if name is None else str(name).strip()
    if text in ("", "-1") or (text.isdecimal() and len(text) < 16):
        return int(text or -1)
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=6).digest())
