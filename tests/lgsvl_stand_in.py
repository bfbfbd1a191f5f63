"""A stand-in for LGSVL 2020.06, written from a description of its API and its messages.

It refuses unknown commands, arguments, uids and models, as the simulator does. It works in
Unity's axes throughout, and its LiDAR returns one point from the middle of each object.
"""

import json
import threading

import numpy as np
import wire
from scipy.spatial.transform import Rotation
from websockets.sync.server import serve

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
    },
    "3D Ground Truth": {"Frequency", "MaxDistance"},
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


class StandIn:
    def __init__(self, vehicles):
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
        return "2020.06"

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
            "waypoints": [],
            "sensors": [],
        }
        if type == 1:
            agent["sensors"] = sensors = self.vehicles[name]
            assert len({sensor["name"] for sensor in sensors}) == len(sensors)
            assert all(
                set(s["params"]) <= PARAMETERS[s["type"]] | {"Topic", "Frame"} for s in sensors
            )
        self.agent_state_set(uid, state)
        return uid

    def simulator_agent_remove(self, uid):
        del self.agents[uid]

    def agent_state_set(self, uid, state):
        assert set(state) == {"transform", "velocity", "angular_velocity"}
        self.agents[uid] |= {key: xyz(state["transform"][key]) for key in ("position", "rotation")}

    def agent_state_get(self, uid):
        return {
            "transform": {
                key: wire.vector(self.agents[uid][key]) for key in ("position", "rotation")
            }
        }

    def vehicle_sensors_get(self, uid):
        return [{"name": sensor["name"]} for sensor in self.agents[uid]["sensors"]]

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
        }
        agent["bridge"] = wire.Peer(agent["wanted"], topics)
        return False

    def vehicle_follow_closest_lane(self, uid, follow, max_speed, isLaneChange):
        assert self.agents[uid]["type"] == 2

    def pedestrian_walk_randomly(self, uid, enable):
        assert self.agents[uid]["type"] == 3

    def vehicle_follow_waypoints(self, uid, loop, waypoints_path_type, waypoints):
        assert self.agents[uid]["type"] == 2
        assert all(
            set(waypoint) == WAYPOINT_KEYS and waypoint["speed"] > 0 for waypoint in waypoints
        )
        self.agents[uid]["waypoints"] = waypoints

    def simulator_run(self, time_limit, time_scale):
        assert time_limit > 0
        self.remaining = int(time_limit / 0.01)
        return self.simulator_continue()

    def simulator_continue(self):
        while self.remaining:
            self.remaining -= 1
            self.sense()
            self.tick += 1
            for agent in self.agents.values():
                self.move(agent)
            if self.tick == 25:
                return {"events": [{"type": "collision"}]}
        return None

    def move(self, agent):
        if not agent["waypoints"]:
            return
        goal = agent["waypoints"][0]
        offset, step = xyz(goal["position"]) - agent["position"], goal["speed"] * 0.01
        agent["position"] += offset * min(1, step / max(np.linalg.norm(offset), 1e-9))
        agent["rotation"] = xyz(goal["angle"])
        if np.linalg.norm(offset) <= step + 1e-4:
            goal["idle"] -= 0.01
            if goal["idle"] < 0.005:
                agent["waypoints"].pop(0)

    def sense(self):
        """Clouds at 10 Hz; boxes every 11 ticks, on a timer of their own."""
        for ego in (agent for agent in self.agents.values() if "bridge" in agent):
            for sensor in ego["sensors"]:
                is_lidar = sensor["type"] == "Lidar"
                mount = sensor["transform"]
                params = sensor["params"]
                if self.tick % (10 if is_lidar else 11):
                    continue
                base = unity_rotation(*ego["rotation"])
                origin = ego["position"] + base.apply(xyz(mount))
                inverse = (base * unity_rotation(mount["pitch"], mount["yaw"], mount["roll"])).inv()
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
