"""Builds a scenario's world: its site, and its road users as a function of time."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.actors import Actors, ActorSource
from polecast.scenarios.leaning import lean
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import StaticSite, build_site
from polecast.scenarios.site.ground import site_georeference
from polecast.scenarios.site.review import review_ground_contact
from polecast.scenarios.traffic.arranged import ArrangedTraffic
from polecast.scenarios.traffic.hosts import Hosts
from polecast.scenarios.traffic.replay import replay_tracks
from polecast.scenarios.traffic.sampler import SampledTraffic
from polecast.scenarios.traffic.scripted import (
    KeyedTraffic,
    grounded_places_m,
    lean_on_kerbs,
    make_body,
    parked_tracks,
    scripted_track,
)
from polecast.scenarios.traffic.simulated import TrajectoryTable, run_sumo


@dataclass(frozen=True, eq=False)
class World:
    """A built scenario, which gives the road users at any time."""

    scenario: Scenario
    site: StaticSite
    sources: list[ActorSource]
    hosts: Hosts
    parked_ids: tuple[int, ...] = ()  # of the cars that may stand on a kerb

    def actors_in_frame(self, index: int) -> Actors:
        return self.actors_at(index / self.scenario.rate_hz)

    def actors_at(self, time_s: float) -> Actors:
        actors = Actors.concatenate([source.at(time_s) for source in self.sources])
        actors = lean_on_kerbs(lean(actors, self.site.ground), self.parked_ids, self.site.ground)
        return replace(actors, hosts=self.hosts.at(time_s))

    def save_traffic(self, path: Path) -> None:
        """Write SUMO's traffic, if there is any, into a file that `populate` takes."""
        for source in self.sources:
            if isinstance(source, TrajectoryTable):
                source.save(path)


def build_world(scenario: Scenario, frames: int, progress: Progress = silent) -> World:
    """Build the site, and compute traffic for this many frames."""
    progress("Site", 0, 1)
    site = build_site(scenario)
    progress("Site", 1, 1)
    return populate(scenario, site, frames, progress)


def populate(
    scenario: Scenario,
    site: StaticSite,
    frames: int,
    progress: Progress = silent,
    traffic_file: Path | None = None,
) -> World:
    """Put a scenario's road users on its site. `traffic_file` takes the place of a run of SUMO."""
    shapes, traffic = ShapeLibrary(scenario), scenario.traffic
    for name in shapes.names:
        shapes[name]  # a bad mesh is reported now, not once the run is under way

    duration_s = frames / scenario.rate_hz
    tracks = []
    if traffic.replay:
        tracks = replay_tracks(
            traffic.replay,
            scenario,
            shapes,
            duration_s,
            site_georeference(scenario.site),
            use_road_heights=site.ground.has_lane_heights,
        )
    ids = itertools.count(max((track.body.id for track in tracks), default=0) + 1)
    for k, actor in enumerate(scenario.actors):
        rng = stream(scenario.seed, "actor", k)
        body = make_body(next(ids), shapes, rng, actor.shape, actor.class_name, actor.size_m)
        tracks.append(scripted_track(actor, body))
    scripted_ids = [track.body.id for track in tracks[len(tracks) - len(scenario.actors) :]]
    review_ground_contact(scenario, site.ground, site.meshes, grounded_places_m(tracks))
    parking = site.invented.parking if scenario.site.parked_cars else []
    parked = parked_tracks(parking, ids, stream(scenario.seed, "parked"))
    tracks += parked
    sources: list[ActorSource] = [KeyedTraffic(tracks, site.ground)]
    if site.road and traffic.uses_sumo and site.road.net is None:
        if traffic.sumo or traffic.has_own_demand or not scenario.actors:
            raise PolecastError(
                f"{scenario.site.network}: SUMO cannot drive on a Lanelet2 map. Give "
                "traffic.replay or traffic.sampler, or set traffic.sumo to false."
            )
    elif site.road and traffic.uses_sumo and traffic_file:
        sources.append(TrajectoryTable.load(traffic_file))
    elif site.road and traffic.uses_sumo:
        sources.append(run_sumo(scenario, site.road, site, shapes, ids, duration_s, progress))
    hosts = Hosts(scenario, sources[1] if len(sources) > 1 else None, scripted_ids)
    hosts.at(0)  # so that a lack of cars is reported now
    if traffic.sampler:
        sampler = ArrangedTraffic if traffic.sampler.arrangement else SampledTraffic
        sources.append(sampler(scenario, site, shapes, sources[0], next(ids)))
    parked_ids = tuple(track.body.id for track in parked if scenario.site.is_random)
    return World(scenario, site, sources, hosts, parked_ids)
