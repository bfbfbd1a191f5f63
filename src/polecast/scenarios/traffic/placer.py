"""Places objects so that many sensors see them, they spread out, and they do not collide.

The method follows the multi-view occlusion-aware sampler of RoCo-Sim (Du et al., 2025).
"""

from collections.abc import Callable

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.core.geometry.overlap import footprints
from polecast.scenarios.actors import YAW, Actors, Body
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.traffic.settings import SamplerSettings, Traffic

IDS_A_FRAME = 1000
SEEN_AT_M = 0.9
_CANDIDATES = 16
_CLEARANCE_M = 0.3
_ON_FOOT = ("pedestrian", "cone")


class ObjectPlacer:
    """Samples objects at candidate positions in the world frame.

    `origins_m` is (sensors, 3), and `spots` is (S, 4): x, y, ground z and yaw. `in_view` is (S,
    sensors), and tells which sensors see each spot when the road is empty.
    """

    def __init__(
        self,
        traffic: Traffic,
        shapes: ShapeLibrary,
        origins_m: np.ndarray,
        spots: np.ndarray,
        for_vehicles: np.ndarray,
        in_view: np.ndarray,
    ) -> None:
        self._spec, self._shapes, self._origins_m = (
            traffic.sampler or SamplerSettings(),
            shapes,
            origins_m,
        )
        if self._spec.arrangement:
            raise PolecastError(
                "traffic.sampler.arrangement needs a site's lanes, which a recording does not "
                "have. Remove `arrangement`."
            )
        given = traffic.mix or {}
        given = given if any(given.values()) else shapes.default_mix(given)
        mix = {name: weight for name, weight in given.items() if weight > 0}
        seen = in_view.any(axis=1)
        if not seen.any() or not mix:
            raise PolecastError(
                "no sensor sees any place for the sampler's objects. Check the mounts and the mix."
            )
        self._names, self._probabilities = (
            list(mix),
            np.divide(list(mix.values()), sum(mix.values())),
        )
        self._spots, self._in_view = spots[seen], in_view[seen]
        choices = [np.flatnonzero(for_vehicles[seen] == kind) for kind in (False, True)]
        self._choices = [indices if len(indices) else np.arange(seen.sum()) for indices in choices]
        self._spread_m2 = self._spots[:, :2].var(axis=0).sum() + 1

    def place(
        self,
        rng: np.random.Generator,
        placed: np.ndarray,
        first_id: int,
        is_blocked: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Actors:
        """Return new objects placed among `placed`, the (N, 7) upright boxes that exist already."""
        outlines, bodies, poses = list(footprints(placed)), [], []
        tops_m, seen_by = np.empty((0, 3)), np.empty((0, len(self._origins_m)), bool)
        for k in range(rng.integers(self._spec.objects[0], self._spec.objects[1] + 1)):
            body = self._body(first_id + k, rng)
            which = rng.choice(self._choices[body.class_name not in _ON_FOOT], _CANDIDATES)
            candidates = self._spots[which] + rng.normal(0, (0.25, 0.25, 0, 0.04), (_CANDIDATES, 4))
            if body.class_name in _ON_FOOT:
                candidates[:, YAW] = rng.uniform(-np.pi, np.pi, _CANDIDATES)
            up_m = np.array([0, 0, body.size_m[2]])
            rows = np.column_stack(
                [
                    candidates[:, :3] + up_m / 2,
                    np.tile(body.size_m, (_CANDIDATES, 1)),
                    candidates[:, YAW],
                ]
            )
            shapes, candidate_tops_m = footprints(rows), candidates[:, :3] + 0.9 * up_m
            sees = self._in_view[which] & ~_occludes(self._origins_m, candidate_tops_m, placed).any(
                axis=2
            )
            still_seen = seen_by[..., None] & ~_occludes(self._origins_m, tops_m, rows)
            touches = shapely.dwithin(shapes[:, None], np.array(outlines, object), _CLEARANCE_M)
            free = sees.any(axis=1) & still_seen.any(axis=1).all(axis=0) & ~touches.any(axis=1)
            free &= ~is_blocked(rows) if is_blocked else True
            if len(allowed := np.flatnonzero(free)[: self._spec.choices]):
                # The score favours a candidate that many sensors see evenly, and one that is far
                # from the other objects in relation to the spread of the spots.
                visibility_score = sees.sum(axis=1) - sees.var(axis=1) * sees.shape[1]
                apart_m2 = ((candidates[:, None, :2] - placed[:, :2]) ** 2).sum(axis=(1, 2))
                score = visibility_score + apart_m2 / max(len(placed), 1) / (2 * self._spread_m2)
                best = allowed[score[allowed].argmax()]
                placed = np.vstack([placed, rows[best]])
                tops_m = np.vstack([tops_m, candidate_tops_m[best]])
                seen_by = np.vstack([still_seen[..., best], sees[best]])
                outlines.append(shapes[best])
                bodies.append(body)
                poses.append(candidates[best])
        return Actors.create(bodies, np.array(poses), np.zeros((len(poses), 4)))

    def _body(self, id: int, rng: np.random.Generator) -> Body:
        name = self._names[rng.choice(len(self._names), p=self._probabilities)]
        return draw_body(id, name, self._shapes, self._spec, rng)


def draw_body(
    id: int, name: str, shapes: ShapeLibrary, settings: SamplerSettings, rng: np.random.Generator
) -> Body:
    """Draw a body of this shape, with a size from `settings.sizes_m` if that has its class."""
    shape = shapes[name]
    size_m = shape.draw_size_m(rng)
    if fitted := settings.sizes_m.get(shape.class_name):
        mean_m, deviation_m = np.array(fitted)
        size_m = np.maximum(
            mean_m + deviation_m * rng.normal(size=3).clip(-2.5, 2.5), 0.5 * mean_m
        ).round(3)
    return Body(id, shape.class_name, name, size_m, shape.draw_colour(rng))


def _occludes(origins_m: np.ndarray, targets_m: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Return (T, sensors, N): whether each upright box blocks a sensor's line to a target.

    This is the slab test (Kay and Kajiya, 1986).
    """
    centre_m, size_m, yaw_rad = np.hsplit(boxes, [3, 6])
    c, s = np.cos(yaw_rad.ravel()), np.sin(yaw_rad.ravel())

    def local(points_m: np.ndarray) -> np.ndarray:
        x, y, z = (points_m[:, None] - centre_m).transpose(2, 0, 1)
        return np.stack([c * x + s * y, c * y - s * x, z], axis=-1) / size_m

    start = local(origins_m)
    direction = local(targets_m)[:, None] - start + 1e-12
    a, b = (-0.5 - start) / direction, (0.5 - start) / direction
    return np.minimum(a, b).max(axis=-1).clip(0) < np.maximum(a, b).min(axis=-1).clip(None, 1)
