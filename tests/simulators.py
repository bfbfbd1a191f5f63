"""What AWSIM, CARLA and Isaac Sim send, written from their source and sharing no code with us."""

import base64
import json
from dataclasses import dataclass

import numpy as np
from helpers import rotation
from scipy.spatial.transform import Rotation
from wire import vector, yawed

CLOUD, TF = "sensor_msgs/msg/PointCloud2", "tf2_msgs/msg/TFMessage"
DETECTED = "autoware_perception_msgs/msg/DetectedObjects"
OBJECT_ARRAY, VISION = "derived_object_msgs/msg/ObjectArray", "vision_msgs/msg/Detection3DArray"
START_S = 40
DATATYPES = {"u1": 2, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}


@dataclass
class Body:
    """A cuboid whose origin moves at a steady speed and yaw rate."""

    id: int
    label: int
    size: tuple
    offset: tuple  # from its origin to its centre
    start: tuple
    yaw: float = 0.0
    speed: float = 0.0
    turn: float = 1e-9

    def heading(self, t):
        return self.yaw + self.turn * t

    def origin(self, t):
        middle, chord = self.heading(t / 2), 2 * self.speed / self.turn * np.sin(self.turn * t / 2)
        return np.add(self.start, (chord * np.cos(middle), chord * np.sin(middle), 0))

    def centre(self, t):
        return self.origin(t) + rotation(0, 0, self.heading(t)) @ self.offset


@dataclass
class Lidar:
    position: tuple = (0, 0, 5)
    rpy_deg: tuple = (0, 0, 0)

    @property
    def axes(self):
        return rotation(*self.rpy_deg, degrees=True)

    def local(self, world):
        return np.subtract(world, self.position) @ self.axes

    def scan(self, bodies, t, azimuths_deg=None):
        """The points on the bodies and the plane z = 0, and the id of what each one hit."""
        azimuths_deg = np.arange(360.0) if azimuths_deg is None else azimuths_deg
        a, e = (g.ravel() for g in np.meshgrid(*map(np.radians, (azimuths_deg, -np.arange(3, 35)))))
        rays = np.column_stack([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)])
        world, ids = rays @ self.axes.T, np.zeros(len(rays), int)
        with np.errstate(divide="ignore"):
            ranges = np.where(world[:, 2] < 0, -self.position[2] / world[:, 2], np.inf)
            for body in bodies:
                axes, half = rotation(0, 0, body.heading(t)), np.array(body.size) / 2
                eye = (self.position - body.centre(t)) @ axes
                planes = np.sort([(side * half - eye) / (world @ axes) for side in (-1, 1)], axis=0)
                near, far = planes[0].max(axis=1), planes[1].min(axis=1)
                hit = (near > 0) & (near < far) & (near < ranges)
                ranges[hit], ids[hit] = near[hit], body.id
        seen = ranges < 100
        return rays[seen] * ranges[seen, None], ids[seen]

    def tf(self, t, parent, child):
        turn = vector(Rotation.from_matrix(self.axes).as_quat())
        transform = {"translation": vector(self.position), "rotation": turn}
        link = {"header": header(t, parent), "child_frame_id": child, "transform": transform}
        return {"transforms": [link]}


def header(t, frame):
    sec, nanosec = divmod(round((START_S + t) * 1e9), 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def cloud(t, frame, xyz, step=12, **more):
    """`more` gives each further field as (offset, type, values)."""
    columns = {axis: (4 * k, "f4", xyz[:, k]) for k, axis in enumerate("xyz")} | more
    data, fields = np.zeros((len(xyz), step), np.uint8), []
    for name, (offset, kind, values) in columns.items():
        count = np.shape(values)[1] if np.ndim(values) == 2 else 1
        column = np.zeros((len(xyz), count), kind)
        column[:] = np.reshape(values, (-1, count))
        data[:, offset : offset + column.itemsize * count] = column.view(np.uint8)
        fields.append({"name": name, "offset": offset, "datatype": DATATYPES[kind], "count": count})
    return {
        "header": header(t, frame),
        "height": 1,
        "width": len(xyz),
        "fields": fields,
        "is_bigendian": False,
        "point_step": step,
        "row_step": data.size,
        "data": base64.b64encode(data.tobytes()).decode(),
        "is_dense": True,
    }


def pose(body, t, origin=(0, 0, 0)):
    position = vector(body.origin(t) - origin)
    return {"position": position, "orientation": vector(yawed(body.heading(t)))}


def autoware_object(body, t, origin=(0, 0, 0)):
    # AWSIM converts the angular velocity as if it were a position, which flips its sign.
    twist = {"linear": vector((body.speed, 0, 0)), "angular": vector((0, 0, -round(body.turn, 6)))}
    return {
        "existence_probability": 1.0,
        "classification": [{"label": body.label, "probability": 1.0}],
        "kinematics": {
            "pose_with_covariance": {"pose": pose(body, t, origin), "covariance": [0.0] * 36},
            "has_position_covariance": True,
            "orientation_availability": 2,
            "twist_with_covariance": {"twist": twist, "covariance": [0.0] * 36},
            "has_twist": True,
            "has_twist_covariance": True,
        },
        "shape": {"type": 0, "footprint": {"points": []}, "dimensions": vector(body.size)},
    }


def carla_objects(bodies, t):
    def one(body):
        velocity = rotation(0, 0, body.heading(t)) @ (body.speed, 0, 0)
        return {
            "header": header(t, "map"),
            "id": body.id,
            "detection_level": 0,
            "object_classified": True,
            "pose": pose(body, t),
            "twist": {"linear": vector(velocity), "angular": vector((0, 0, body.turn))},
            "accel": {"linear": vector((0, 0, 0)), "angular": vector((0, 0, 0))},
            "polygon": {"points": []},
            "shape": {"type": 1, "dimensions": list(body.size)},
            "classification": body.label,
            "classification_certainty": 255,
            "classification_age": 3,
        }

    return {"header": header(t, "map"), "objects": [one(body) for body in bodies]}


def isaac_boxes(bodies, t):
    detections = [
        {
            "results": [{"hypothesis": {"class_id": str(body.label), "score": 1.0}}],
            "bbox": {"center": pose(body, t), "size": vector(body.size)},
            "id": "",
        }
        for body in bodies
    ]
    return {"header": header(t, "sim_camera"), "detections": detections}


def isaac_names(names, t):
    entries = {str(number): {"class": name} for number, name in names.items()}
    return {"data": json.dumps({**entries, "time_stamp": header(t, "")["stamp"]})}
