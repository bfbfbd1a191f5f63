"""A stand-in for LGSVL's API, with the rules of each release as its source gives them.

It refuses unknown commands, arguments, uids, models and sensor parameters. It works in Unity's
axes throughout, and its LiDAR returns one point from the middle of each object. It has no physics:
a vehicle that nothing steers keeps its velocity. Its boxes are always those of 2020.03 and later.
"""

import json
import math
import threading

import numpy as np
import wire
from scipy.spatial.transform import Rotation
from websockets.sync.server import serve

RELEASES = [
    *("2019.07", "2019.09", "2019.10", "2019.11", "2019.12", "2020.01", "2020.03"),
    *("2020.05", "2020.06", "2021.1", "2021.2", "2021.3"),
]
JAGUAR_BASE_LINK = (0, 0.329, -1.343)
MODELS = {
    2: {"Sedan", "SUV", "Jeep", "Hatchback", "SchoolBus", "BoxTruck"},
    3: {
        "Bob",
        "EntrepreneurFemale",
        "Howard",
        "Johny",
        "Pamela",
        "Presley",
        "Robin",
        "Stephen",
        "Zoe",
    },
}
PARAMETERS = {
    "Lidar": {
        "LaserCount",
        "FieldOfView",
        "CenterAngle",
        "MinDistance",
        "MaxDistance",
        "RotationFrequency",
        "MeasurementsPerRotation",
        "Compensated",
        "VerticalRayAngles",
        "HorizontalAngle",
    },
    "Color Camera": {"Width", "Height", "Frequency", "FieldOfView", "MinDistance", "MaxDistance"},
    "3D Ground Truth": {"Frequency", "MaxDistance"},
}
FIRST_RELEASE = {"VerticalRayAngles": "2020.01", "HorizontalAngle": "2021.3"}
INTEGERS = {
    "Lidar": {"LaserCount", "MeasurementsPerRotation"},
    "Color Camera": {"Width", "Height", "Frequency"},
}
WAYPOINT_KEYS = {
    "position",
    "speed",
    "acceleration",
    "angle",
    "idle",
    "deactivate",
    "trigger_distance",
    "timestamp",
    "trigger",
}


def xyz(vector):
    return np.array([vector[axis] for axis in "xyz"], dtype=float)


def unity_rotation(pitch, yaw, roll):
    return Rotation.from_euler("zxy", [roll, pitch, yaw], degrees=True)


def beam_elevations(params):
    """The elevations that LidarSensor.Reset gives its beams, lowest first."""
    if angles := params.get("VerticalRayAngles"):
        assert max(angles) > min(angles), "the texture's height is divided by the span"
        return sorted(angles)
    count, span = params["LaserCount"], params["FieldOfView"]
    assert span > 0, "the texture's height is divided by the span"
    return [-params["CenterAngle"] - span / 2 + k * span / count for k in range(count)]


def check_sensor(sensor, release):
    for key, value in sensor["params"].items():
        known = key in PARAMETERS[sensor["type"]] | {"Topic", "Frame"}
        assert known and release >= FIRST_RELEASE.get(key, ""), f"Unknown {key} parameter"
        assert key not in INTEGERS.get(sensor["type"], ()) or value == int(value), key
    if sensor["type"] == "Lidar":
        beam_elevations(sensor["params"])


def timed_route(start, waypoints, release):
    """Yield a position and rotation for each tick, as NPCWaypointBehaviour moves a vehicle."""
    points = [start[0], *(xyz(w["position"]) for w in waypoints)]
    angles = [start[1], *(xyz(w["angle"]) for w in waypoints)]
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    speeds = [w["speed"] for w in waypoints]
    if waypoints[0]["timestamp"] >= 0:
        times = np.array([w["timestamp"] for w in waypoints])
        if release < "2021.3":  # the drive to the first waypoint comes before its timestamp
            times = times + lengths[0] / speeds[0]
    else:  # before 2021.3, a leg has the speed of the waypoint that it leaves
        times = np.cumsum(lengths / (speeds if release == "2021.3" else speeds[:1] + speeds[:-1]))
    for k, duration in enumerate(np.diff(np.float32([0, *times])).tolist()):
        turn = (angles[k + 1] - angles[k] + 180) % 360 - 180
        for tick in range(math.ceil(duration / 0.01)):  # a leg takes whole ticks
            share = tick * 0.01 / duration
            yield points[k] + share * (points[k + 1] - points[k]), angles[k] + share * turn
        if release != "2020.03":  # which does not idle on the way
            for _ in range(round(waypoints[k]["idle"] / 0.01)):
                yield points[k + 1], angles[k + 1]
    yield points[-1], angles[-1]


def chased_route(start, waypoints, release):
    """Before 2020.03, a waypoint counts as reached from some way off. 2019.07 does not idle."""
    position = start[0]
    for waypoint in waypoints:
        goal, angle = xyz(waypoint["position"]), xyz(waypoint["angle"])
        while (left := np.linalg.norm(goal - position)) >= (1 if release == "2019.07" else 0.5):
            position = position + (goal - position) / left * waypoint["speed"] * 0.01
            yield position, angle
        for _ in range(1 + round(waypoint["idle"] / 0.01) * (release != "2019.07")):
            yield position, angle


class StandIn:
    def __init__(self, vehicles, release="2020.06", base_link=JAGUAR_BASE_LINK, senses=True):
        self.release, self.senses = release, senses
        self.base_link = np.array(base_link if release >= "2020.06" else (0, 0, 0))
        self.traces = {}  # each NPC's position at every tenth tick
        self.vehicles, self.agents, self.log, self.errors = vehicles, {}, [], []
        self.scene, self.tick, self.remaining, self.added = None, 0, 0, 0
        self.client = threading.Lock()
        self.server = serve(self.handle, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self.server.socket.getsockname()[1]}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()

    def handle(self, socket):
        if not self.client.acquire(blocking=False):
            return
        try:
            for text in socket:
                request = json.loads(text)
                self.log.append(request["command"])
                try:
                    reply = {
                        "result": getattr(self, request["command"].replace("/", "_"))(
                            **request["arguments"]
                        )
                    }
                except (AttributeError, AssertionError, KeyError, TypeError) as error:
                    self.errors.append(error)
                    reply = {"error": str(error)}
                socket.send(json.dumps(reply))
        finally:
            self.client.release()

    def simulator_version(self):
        return self.release

    def simulator_load_scene(self, scene, seed):
        assert scene == "BorregasAve", f"map {scene} not found"
        self.scene = scene

    def map_spawn_get(self):
        return [{"position": wire.vector((100, 2, -40)), "rotation": wire.vector((0, 70, 0))}]

    def simulator_add_agent(self, name, type, state, color):
        assert self.scene, "no scene is loaded"
        assert name in (self.vehicles if type == 1 else MODELS[type]), f"Unknown '{name}'"
        assert len(xyz(color)) == 3
        self.added += 1
        uid = f"uid{self.added}"
        agent = self.agents[uid] = {
            "id": self.added,
            "name": name,
            "type": type,
            "sensors": [],
        }
        if type == 1:
            agent["sensors"] = sensors = self.vehicles[name]
            assert len({sensor["name"] for sensor in sensors}) == len(sensors)
            for sensor in sensors:
                check_sensor(sensor, self.release)
        self.agent_state_set(uid, state)
        return uid

    def simulator_agent_remove(self, uid):
        del self.agents[uid]

    def agent_state_set(self, uid, state):
        assert set(state) == {"transform", "velocity", "angular_velocity"}
        self.agents[uid] |= {key: xyz(state["transform"][key]) for key in ("position", "rotation")}
        self.agents[uid]["velocity"] = xyz(state["velocity"])

    def agent_state_get(self, uid):
        return {
            "transform": {
                key: wire.vector(self.agents[uid][key]) for key in ("position", "rotation")
            }
        }

    def vehicle_sensors_get(self, uid):
        """Ground-truth sensors are not listed, and 2021 releases give a LiDAR its type's name."""
        kinds = {"Lidar": "lidar", "Color Camera": "camera"}
        return [
            {
                "type": kinds[s["type"]],
                "name": "Lidar" if s["type"] == "Lidar" and self.release > "2021" else s["name"],
                "uid": f"{uid}/{k}",
            }
            for k, s in enumerate(self.agents[uid]["sensors"])
            if s["type"] in kinds
        ]

    def sensor_transform_get(self, uid):
        """The pose is relative to the vehicle's root, and its angles are from 0 to 360."""
        agent, index = uid.split("/")
        mount = self.agents[agent]["sensors"][int(index)]["transform"]
        return {
            "position": wire.vector(np.float32(self.base_link + xyz(mount))),
            "rotation": wire.vector([mount[key] % 360 for key in ("pitch", "yaw", "roll")]),
        }

    def sensor_pose(self, ego, sensor):
        """The sensor's position and rotation on the map."""
        base, mount = unity_rotation(*ego["rotation"]), sensor["transform"]
        return (
            ego["position"] + base.apply(self.base_link + xyz(mount)),
            base * unity_rotation(mount["pitch"], mount["yaw"], mount["roll"]),
        )

    def vehicle_bridge_connect(self, uid, address, port):
        assert self.agents[uid]["type"] == 1 and address == "127.0.0.1"
        self.agents[uid]["wanted"] = f"ws://{address}:{port}"

    def vehicle_bridge_connected(self, uid):
        """The socket opens only after the first time of asking."""
        agent = self.agents[uid]
        if "bridge" in agent:
            return True
        topics = {
            s["params"]["Topic"]: wire.CLOUD if s["type"] == "Lidar" else wire.BOXES
            for s in agent["sensors"]
            if s["type"] != "Color Camera"
        }
        agent["bridge"] = wire.Peer(agent["wanted"], topics)
        return False

    def vehicle_follow_closest_lane(self, uid, follow, max_speed, isLaneChange):
        assert self.agents[uid]["type"] == 2
        self.agents[uid]["follows_lane"] = True

    def pedestrian_walk_randomly(self, uid, enable):
        assert self.agents[uid]["type"] == 3

    def vehicle_follow_waypoints(self, uid, loop, waypoints_path_type, waypoints):
        assert self.agents[uid]["type"] == 2
        assert waypoints, "Waypoint list is empty"
        assert all(
            set(waypoint) == WAYPOINT_KEYS and waypoint["speed"] > 0 for waypoint in waypoints
        )
        if "2020.05" <= self.release <= "2021.2":
            self.stop_all_coroutines()
        agent = self.agents[uid]
        route = timed_route if self.release >= "2020.03" else chased_route
        agent["route"] = route((agent["position"], agent["rotation"]), waypoints, self.release)
        agent["velocity"], agent["has_begun"] = np.zeros(3), False

    def stop_all_coroutines(self):
        """All agents share one owner of coroutines. A route's begins at its first tick."""
        for agent in self.agents.values():
            if agent.get("has_begun"):
                agent["route"] = None
                agent["was_interrupted"] = True

    def simulator_run(self, time_limit, time_scale):
        assert time_limit > 0
        self.remaining = int(time_limit / 0.01)
        return self.simulator_continue()

    def simulator_continue(self):
        while self.remaining:
            self.remaining -= 1
            if self.senses:
                self.sense()
            for agent in self.agents.values():
                if agent["type"] == 2 and self.tick % 10 == 0:
                    self.traces.setdefault(agent["id"], {})[self.tick // 10] = agent["position"]
            self.tick += 1
            for agent in self.agents.values():
                self.move(agent)
            if self.tick == 25:
                return {"events": [{"type": "collision"}]}
        return None

    def move(self, agent):
        agent["has_begun"] = "route" in agent or "follows_lane" in agent
        if "route" not in agent:
            if agent["type"] == 2:
                agent["position"] = agent["position"] + agent["velocity"] * 0.01
        elif agent["route"]:
            if pose := next(agent["route"], None):
                agent["position"], agent["rotation"] = pose
            else:
                agent["route"] = None
                if self.release in ("2020.05", "2020.06"):
                    self.stop_all_coroutines()

    def sense(self):
        """Clouds at 10 Hz; boxes every 11 ticks, on a timer of their own."""
        for ego in (agent for agent in self.agents.values() if "bridge" in agent):
            for sensor in ego["sensors"]:
                is_lidar = sensor["type"] == "Lidar"
                params = sensor["params"]
                if self.tick % (10 if is_lidar else 11) or sensor["type"] == "Color Camera":
                    continue
                origin, rotation = self.sensor_pose(ego, sensor)
                inverse = rotation.inv()
                points, found = [], []
                for other in (a for a in self.agents.values() if a is not ego):
                    foot, middle = (
                        inverse.apply(other["position"] + np.array([0, up, 0]) - origin)[[2, 0, 1]]
                        * (1, -1, 1)
                        for up in (0, 0.75)
                    )
                    x, y, z, w = (inverse * unity_rotation(*other["rotation"])).as_quat()
                    label = {1: "Sedan", 2: other["name"], 3: "Pedestrian"}[other["type"]]
                    points.append(middle)
                    if np.abs(foot).max() <= params["MaxDistance"] / 2:
                        found.append(wire.detection(other["id"], foot, (-z, x, -y, w), label=label))
                time_s = self.tick / 100
                message = (
                    wire.cloud(time_s, points, params["Frame"])
                    if is_lidar
                    else wire.boxes(time_s, found, params["Frame"])
                )
                ego["bridge"].publish(params["Topic"], message)
