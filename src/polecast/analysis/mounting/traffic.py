"""Samples the traffic of a study: the road users in its region, and those that may hide them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.region import Region
from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.actors import Actors
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream, stream_key
from polecast.scenarios.sensors import Camera
from polecast.scenarios.site.road import Road
from polecast.scenarios.world import World
from polecast.sensors.camera.counting import MOST_RAYS
from polecast.sensors.counting import FrameBatch

# A seed lasts for one cycle of SUMO's default signals. Nearer frames would say much the same.
SEED_S, _FRAME_STEP_S = 90.0, 2.0
_DEMAND_SPAN_S = 900.0
_RAYS_PER_BATCH = 12_000_000  # over its frames; this bounds a worker's memory


@dataclass(frozen=True, eq=False)
class TrafficSample:
    """The traffic of one seed. A sighting is one object, in one frame, inside the region."""

    scenario: Scenario
    sightings: Boxes  # (O,) in the world frame, frame by frame
    frame: np.ndarray  # (O,) counted among the sample's frames
    frame_count: int
    step_s: float  # between the sample's frames
    batches: list[FrameBatch]
    is_sighting: np.ndarray  # over all the batches' actors; the others only occlude

    def actors(self, frame: int) -> Actors:
        """Return the road users of one of the sample's frames."""
        batch = next(one for one in reversed(self.batches) if one.first_index <= frame)
        first, end = batch.starts[frame - batch.first_index :][:2]
        return batch.poses[batch.pose_of[first:end]]


@dataclass(frozen=True, eq=False)
class TrafficFilter:
    """What decides which road users matter to a study."""

    region: Region
    origins_m: np.ndarray  # (N, 2) of the sensors
    frames_per_batch: int
    keeps_all: bool

    @classmethod
    def create(cls, region: Region, mounts: Sequence[Mount]) -> "TrafficFilter":
        origins_m = np.array([m.unit.world_from_sensor(m.sensor)[:2, 3] for m in mounts])
        sensors = [mount.sensor for mount in {m.model: m for m in mounts}.values()]
        rays = max(min(s.rays, MOST_RAYS) if isinstance(s, Camera) else s.rays for s in sensors)
        # What is behind an object decides which of a beam's echoes are reported.
        keeps_all = any(not isinstance(s, Camera) and s.has_beam_optics for s in sensors)
        return cls(region, np.unique(origins_m, axis=0), max(_RAYS_PER_BATCH // rays, 1), keeps_all)

    def sample(self, world: World, indices: range) -> TrafficSample:
        """Gather these frames of the world."""
        rate_hz = world.scenario.rate_hz
        batches, sightings, masks = [], [], []
        for first in range(0, len(indices), self.frames_per_batch):
            batch_actors = []
            for index in indices[first : first + self.frames_per_batch]:
                actors = world.actors_in_frame(index)
                inside = self.region.holds(actors.boxes.centre_m)
                matters = inside | self._may_hide(actors.boxes, inside, rate_hz) | self.keeps_all
                batch_actors.append(actors[matters])
                masks.append(inside[matters])
                sightings.append(actors.boxes[inside])
            batches.append(FrameBatch.create(batch_actors, first))
        return TrafficSample(
            world.scenario,
            Boxes.concatenate(sightings),
            np.repeat(np.arange(len(indices)), [len(one) for one in sightings]),
            len(indices),
            indices.step / rate_hz,
            batches,
            np.concatenate(masks),
        )

    def _may_hide(self, boxes: Boxes, inside: np.ndarray, rate_hz: float) -> np.ndarray:
        """Return which actors may occlude one that is inside the region.

        A line of sight stays within any circle that holds both the sensor and its target.
        """
        middle_m = self.origins_m.mean(axis=0)
        radius_m = (
            np.linalg.norm(boxes.size_m[:, :2], axis=1) / 2
            + np.linalg.norm(boxes.velocity_mps, axis=1) / rate_hz
        )
        distance_m = np.linalg.norm(boxes.centre_m[:, :2] - middle_m, axis=1)
        least_m = np.linalg.norm(self.origins_m - middle_m, axis=1).max()
        return distance_m - radius_m <= (distance_m + radius_m)[inside].max(initial=least_m)


def traffic_kind(scenario: Scenario, road: Road | None, frames: int | None) -> str:
    """Return `sampled`, or why there is one sample only: `frames`, `replayed` or `scripted`."""
    traffic = scenario.traffic
    flows = traffic.vehicles_per_hour + traffic.cyclists_per_hour + traffic.pedestrians_per_hour
    is_driven = road and road.net and traffic.uses_sumo and (flows or traffic.has_own_demand)
    if traffic.replay:
        return "replayed"
    if not (is_driven or traffic.sampler):
        return "scripted"
    return "sampled" if frames is None else "frames"


def spaced_frames(scenario: Scenario) -> range:
    """Return the indices of the frames that are taken from each seed."""
    step = max(round(_FRAME_STEP_S * scenario.rate_hz), 1)
    return range(0, max(round(SEED_S * scenario.rate_hz), 1), step)


def start_span_s(scenario: Scenario) -> float:
    """Return the time after the warm-up within which a seed's first frame falls."""
    return max(_DEMAND_SPAN_S, scenario.duration_s) if scenario.traffic.demand else SEED_S


def reseeded(scenario: Scenario, number: int) -> Scenario:
    """Return the same site with the traffic of a study's seed of this number.

    Each seed starts at a random time after the warm-up. Otherwise all would meet the signals in
    the same phase, and would see the same departures of a demand file.
    """
    seed, traffic = stream_key(scenario.seed, "study", number) % 2**63, scenario.traffic
    key = "warmup_s" if traffic.demand_start_s is None else "demand_start_s"
    delay_s = int(stream(seed, "start").uniform(0, start_span_s(scenario)))
    return scenario.model_copy(
        update={
            "seed": seed,
            "vehicles": (),  # their sensors play no part
            "site": scenario.site.model_copy(update={"scenery_seed": scenario.site_seed}),
            "traffic": traffic.model_copy(update={key: getattr(traffic, key) + delay_s}),
        }
    )
