"""Samples each frame as an instant of traffic on the site's lanes, without running SUMO."""

from dataclasses import replace

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.core.geometry.overlap import footprints, upright
from polecast.scenarios.actors import Actors, ActorSource
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.traffic.demand import mix_of
from polecast.scenarios.traffic.foot_traffic import FootTraffic
from polecast.scenarios.traffic.frontage_people import FrontagePeople
from polecast.scenarios.traffic.lane_paths import LanePaths
from polecast.scenarios.traffic.lane_traffic import LaneTraffic
from polecast.scenarios.traffic.obstacles import Obstacles
from polecast.scenarios.traffic.placement import Mix, Placed
from polecast.scenarios.traffic.placer import IDS_A_FRAME
from polecast.scenarios.traffic.settings import SamplerSettings, Traffic

REACH_M = 120.0
_RATES = ("vehicles_per_hour", "cyclists_per_hour", "pedestrians_per_hour")
_DENSITY = (0.08, 1.1)
_MOST_TIMES_DEFAULT = 4.0
_CLEARANCE_M = 0.04
_NARROW_M = 1.2  # a narrower body leaves the lane's centre, where it may meet scenery


class ArrangedTraffic:
    """A source of actors whose every frame depends only on the seed and the frame's index."""

    def __init__(
        self,
        scenario: Scenario,
        site: StaticSite,
        shapes: ShapeLibrary,
        scripted: ActorSource,
        first_id: int,
    ) -> None:
        self._scenario, self._scripted, self._first_id = scenario, scripted, first_id
        self._ground, traffic = site.ground, scenario.traffic
        units_m = np.array([unit.foot_m[:2] for unit in scenario.units])
        self._paths = LanePaths(site.road.lane_map.lanes if site.road else [], units_m, REACH_M)
        if site.road is None or not self._paths.paths:
            raise PolecastError(
                f"traffic.sampler.arrangement needs a lane within {REACH_M:g} m of a unit. Give "
                "site.layout or site.network and put a unit by its road, or remove `arrangement`."
            )
        self._people = FootTraffic(site.road, units_m, REACH_M)
        self._obstacles = Obstacles(site, units_m, REACH_M)
        self._frontage = None
        if scenario.site.has_wide_variety:
            self._frontage = FrontagePeople(site, self._obstacles, units_m)
        vehicles, riders, people = (
            mix_of(kind, traffic, shapes) for kind in ("vehicle", "bicycle", "pedestrian")
        )
        # Motorcycles and scooters queue like cars, and also ride in packs with the bicycles.
        motors = {n: w for n, w in vehicles.items() if shapes[n].class_name == "motorcycle"}
        scale = 0.5 * sum(riders.values()) / sum(motors.values()) if riders and motors else 0
        riders |= {name: weight * scale for name, weight in motors.items() if scale}
        settings = traffic.sampler or SamplerSettings()
        self._mixes = [Mix(weights, shapes, settings) for weights in (vehicles, riders, people)]
        rates = [getattr(traffic, key) / Traffic.model_fields[key].default for key in _RATES]
        self._scales = np.minimum(rates, _MOST_TIMES_DEFAULT) * list(map(bool, self._mixes))

    def at(self, time_s: float) -> Actors:
        """Return the road users of the frame that is nearest to this time."""
        index = round(time_s * self._scenario.rate_hz)
        placed = self._candidates(stream(self._scenario.seed, "arrangement", index))
        size_m = np.reshape([body.size_m for body in placed.bodies], (-1, 3))
        xy_m = np.column_stack([placed.xy_m.real, placed.xy_m.imag])
        rows = np.column_stack([xy_m, placed.map_z_m, size_m + _CLEARANCE_M, placed.yaw_rad])
        is_blocked = (size_m[:, 1] < _NARROW_M) & self._obstacles.touch(placed.xy_m)
        fixed = upright(self._scripted.at(time_s).boxes)
        kept = _without_overlaps(rows, fixed, placed.is_towed, is_blocked)

        near_z_m = placed.map_z_m[kept] if self._ground.has_lane_heights else None
        z_m, velocity_mps = self._ground.z_m(xy_m[kept], near_z_m), placed.velocity_mps[kept]
        rates = [velocity_mps.real, velocity_mps.imag, 0 * z_m, placed.yaw_rate_radps[kept]]
        actors = Actors.create(
            [placed.bodies[row] for row in kept.tolist()],
            np.column_stack([xy_m[kept], z_m, placed.yaw_rad[kept]]),
            np.column_stack(rates),
            zero_is_rest=True,
        )
        ids = self._first_id + index * IDS_A_FRAME + np.arange(len(kept))
        return replace(actors, boxes=replace(actors.boxes, id=ids))

    def _candidates(self, rng: np.random.Generator) -> Placed:
        densities = rng.uniform(*_DENSITY) * rng.uniform((1, 0, 0.1), (1, 1.6, 1.6)) * self._scales
        (vehicles, riders, people), lanes = self._mixes, LaneTraffic(self._paths, rng)
        of_vehicles, of_riders, of_people = densities.tolist()
        if of_vehicles:
            lanes.add_vehicles(vehicles, of_vehicles)
        lanes.add_riders(riders, of_riders)
        parts = [lanes.placed(), self._people.place(people, of_people, lanes.is_green, rng)]
        if self._frontage:
            parts.append(self._frontage.place(people, of_people, rng))
        return Placed.concatenate(parts)


def _without_overlaps(
    rows: np.ndarray, fixed: np.ndarray, is_towed: np.ndarray, is_blocked: np.ndarray
) -> np.ndarray:
    """The indices of the upright boxes to keep. An earlier box wins, and a trailer is not left."""
    owner = np.cumsum(~is_towed) - 1
    outlines = footprints(rows)
    tree, is_dropped = shapely.STRtree(outlines), np.zeros(len(rows), bool)
    is_dropped[owner[is_blocked]] = True
    is_dropped[owner[tree.query(footprints(fixed), "intersects")[1]]] = True
    later, earlier = tree.query(outlines)
    later, earlier = later[earlier < later], earlier[earlier < later]
    meet = shapely.intersects(outlines[later], outlines[earlier])
    for one, other in sorted(zip(owner[later[meet]], owner[earlier[meet]], strict=True)):
        is_dropped[one] |= not is_dropped[other]
    kept = np.flatnonzero(~is_dropped[owner])
    return kept if len(kept) <= IDS_A_FRAME else kept[owner[kept] < owner[kept[IDS_A_FRAME]]]
