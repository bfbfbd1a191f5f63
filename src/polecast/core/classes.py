"""The classes of road user."""

import functools

from polecast.core.names import fold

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
    "car": "sedan saloon suv jeep hatchback vehicle ego",
    "van": "minivan",
    "truck": "boxtruck lorry trucktractor concretetruck constructionvehicle",
    "bus": "schoolbus longbus",
    "motorcycle": "motorcyclist motorcyclerider motorcylerider motorbike scooter scooterrider",
    "bicycle": "cyclist bicyclist bicyclerider bike",
    "pedestrian": "person personsitting child roadworker walker human",
    "cone": "trafficcone",
}
_CLASS_OF = {name: name for name in CLASSES} | {
    other: name for name, others in _OTHER_NAMES.items() for other in others.split()
}


@functools.lru_cache(maxsize=1024)
def class_of(source_name: str) -> str:
    """Our class for a name that a simulator or a dataset uses."""
    return _CLASS_OF.get(fold(source_name), "other")
