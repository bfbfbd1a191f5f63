"""Simulates a LiDAR on a connected vehicle."""

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.pose import make_pose
from polecast.scenarios.actors import Actors
from polecast.scenarios.mesh import merge
from polecast.scenarios.sensors import Lidar
from polecast.scenarios.site.build import unit_body
from polecast.scenarios.units import Vehicle
from polecast.sensors.background import StaticScene
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene


class VehicleLidar(SimulatedLidar):
    """A LiDAR that moves, so that its background is cast again for every frame."""

    def __init__(self, scene: SensorScene, vehicle: Vehicle, sensor: Lidar) -> None:
        self._set_up(scene, vehicle, sensor)
        poles = StaticScene(merge(map(unit_body, scene.scenario.units)), scene.site.near_m)
        self._use_scenes([scene.site, poles])

    def scan(self, actors: Actors, index: int, start_ns: int = 0) -> Frame:
        """Simulate one frame. The host vehicle gets neither returns nor a label."""
        is_host = actors.boxes.id == actors.hosts[self.unit.name]
        if not is_host.any():
            raise PolecastError(
                f"vehicles: the actor under '{self.unit.name}' is not there in frame {index}. "
                "Lengthen its path."
            )
        host = actors.boxes[is_host]
        foot_m = host.centre_m[0] - host.rotations()[0, :, 2] * host.size_m[0, 2] / 2
        posed = self._recast(make_pose(foot_m, host.rpy_rad[0]) @ self.world_from_sensor, index)
        return posed._scan(actors[~is_host], index, start_ns)
