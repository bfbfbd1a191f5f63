"""The classes of road user."""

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
