"""Turning counts: vehicles an hour by approach and turn, at the junction at the site's centre."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.table import read_table
from polecast.core.geometry.pose import wrap_angle
from polecast.core.names import normalise_name
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic.junction import Movement, is_junction, movements, whole_junction
from polecast.scenarios.traffic.routes import Route, Router
from polecast.scenarios.traffic.settings import MOST_PER_HOUR, Counts

_COMPASS = ("east", "northeast", "north", "northwest", "west", "southwest", "south", "southeast")
_SHORT = ("e", "ne", "n", "nw", "w", "sw", "s", "se")
# The side that traffic comes from, in eighths of a turn from east. Northbound comes from the south.
_SIDES = {
    name: (k + eighths) % 8
    for k, (full, short) in enumerate(zip(_COMPASS, _SHORT, strict=True))
    for name, eighths in ((full, 0), (short, 0), (f"{full}bound", 4), (f"{short}b", 4))
}
_TURNS = {
    "left": ("l", "left turn"),
    "straight": ("s", "t", "through", "thru", "ahead"),
    "right": ("r", "right turn"),
    "u-turn": ("u",),
}
_TURN_OF = {
    normalise_name(name): turn for turn, others in _TURNS.items() for name in (turn, *others)
}
_COUNT_SPELLINGS = ("vehicles", "volume", "flow")
_JUNCTION_WITHIN_M = 60.0
# A name for an approach must fit it this well, and this much better than it fits the next.
_SIDE_WITHIN_DEG, _CLEARLY_DEG = 50.0, 15.0


@dataclass(frozen=True)
class TurningFlow:
    name: str
    per_hour: float
    routes: dict[str, list[Route]]  # by SUMO's class: one route, or none if it may not turn there


def turning_flows(
    counts: Counts | Path, road: Road, routers: dict[str, Router]
) -> list[TurningFlow]:
    source = counts if isinstance(counts, Path) else "traffic.turning_counts"
    nodes = _central_junction(road, source)
    links = {
        sumo_class: [link for link in router.links if {link.start, link.end} & nodes]
        for sumo_class, router in routers.items()
    }
    by_edges = {
        sumo_class: {_edges(movement): movement for movement in movements(own, nodes)}
        for sumo_class, own in links.items()
    }
    # Names are matched among all the classes' movements, so a bus lane can have a count too.
    every = {edges: one for name in sorted(by_edges) for edges, one in by_edges[name].items()}
    approaches: dict[str, list[Movement]] = {}
    for (approach, _), movement in every.items():
        approaches.setdefault(approach, []).append(movement)
    flows: dict[tuple[str, str], TurningFlow] = {}
    for side, turn, per_hour in _rows(counts):
        if not per_hour:
            continue
        approach = _approach(side, approaches, source)
        edges = _edges(_movement(turn, approaches[approach], f"{source}: {side}"))
        if edges in flows:
            raise PolecastError(
                f"{source}: '{flows[edges].name}' and '{side} {turn}' are the same movement. "
                "Give one count for it, in vehicles an hour."
            )
        routes = {
            name: [routers[name].route(own[edges], links[name], road.centre_m)]
            if edges in own
            else []
            for name, own in by_edges.items()
        }
        flows[edges] = TurningFlow(f"{side} {turn}", per_hour, routes)
    return [flows[edges] for edges in sorted(flows)]


def _edges(movement: Movement) -> tuple[str, str]:
    return movement.links[0].edge.getID(), movement.links[-1].edge.getID()


def _central_junction(road: Road, source: object) -> set[Any]:
    def away_m(node: Any) -> float:
        return float(np.linalg.norm(node.getCoord() - road.centre_m))

    nearest = min(filter(is_junction, road.net.getNodes()), key=away_m, default=None)
    if nearest is None or away_m(nearest) > _JUNCTION_WITHIN_M:
        there = f", such as {np.round(nearest.getCoord(), 1).tolist()}" if nearest else ""
        raise PolecastError(
            f"{source}: no junction lies within {_JUNCTION_WITHIN_M:.0f} m of the site's centre. "
            f"Set site.centre_m to a junction{there}, or give traffic.vehicles_per_hour instead."
        )
    return whole_junction(road.net, [nearest])


def _approach(name: str, approaches: dict[str, list[Movement]], source: object) -> str:
    if name in approaches:
        return name
    from_deg = {edge: np.degrees(own[0].heading_rad) + 180 for edge, own in approaches.items()}
    if (eighths := _SIDES.get(normalise_name(name))) is not None:
        off_deg = {e: _apart_deg(degrees, 45 * eighths) for e, degrees in from_deg.items()}
        least_deg = min(off_deg.values(), default=180.0)
        fitting = [edge for edge, off in off_deg.items() if off < least_deg + _CLEARLY_DEG]
        if least_deg <= _SIDE_WITHIN_DEG and len(fitting) == 1:
            return fitting[0]
    choices = ", ".join(f"{_COMPASS[round(d / 45) % 8]} (edge '{e}')" for e, d in from_deg.items())
    raise PolecastError(
        f"{source}: '{name}' does not name one approach of the junction at the site's centre. "
        f"Give the side that the traffic comes from, or its edge: {choices}."
    )


def _apart_deg(a_deg: float, b_deg: float) -> float:
    return abs(float(np.degrees(wrap_angle(np.radians(a_deg - b_deg)))))


def _movement(name: str, choices: list[Movement], source: str) -> Movement:
    fitting = [one for one in choices if _edges(one)[1] == name]
    fitting = fitting or [
        one for one in choices if _turn(one, choices) == _TURN_OF.get(normalise_name(name))
    ]
    if len(fitting) != 1:
        named = ", ".join(f"{_turn(one, choices)} (edge '{_edges(one)[1]}')" for one in choices)
        raise PolecastError(
            f"{source}: '{name}' does not name one turn that this approach allows. "
            f"Give the turn, or the edge that it leaves by: {named}."
        )
    return fitting[0]


def _turn(movement: Movement, choices: list[Movement]) -> str:
    """Where a road forks, only the straightest branch counts as straight."""
    straightest = min(choices, key=lambda one: abs(one.turn_deg))
    if movement.turn != "straight" or movement is straightest:
        return movement.turn
    return "left" if movement.turn_deg > straightest.turn_deg else "right"


def _rows(counts: Counts | Path) -> Iterator[tuple[str, str, float]]:
    """Approach, turn and vehicles an hour. A file has a row for each turn, or a column."""
    if not isinstance(counts, Path):
        yield from ((side, *pair) for side, turns in counts.items() for pair in turns.items())
        return
    long = {"turn": ("movement", "to"), "vehicles_per_hour": ("vph",), "count": _COUNT_SPELLINGS}
    wide = {turn: [name for name in others if len(name) > 1] for turn, others in _TURNS.items()}
    units = dict.fromkeys(["vehicles_per_hour", "count", *wide], "veh/h")
    table = read_table(counts, {"approach": ("from", "arm", "leg")}, long | wide, units=units)
    # Beside an hourly rate, a plain count is of some other period.
    totals = [name for name in ("vehicles_per_hour", "count") if name in table.columns]
    is_long = "turn" in table.columns and bool(totals)
    numeric = totals[:1] if is_long else [turn for turn in _TURNS if turn in table.columns]
    if not numeric or not table.lines:
        raise PolecastError(
            f"{counts}: found no counts. Give the columns approach, left, straight and right, or "
            "the columns approach, turn and vehicles_per_hour."
        )
    used = {"approach", "turn", *numeric} if is_long else {"approach", *numeric}
    table.warn_of_unused(*(name for name in table.columns if name not in used))
    for column in numeric:
        for row, per_hour in enumerate(np.nan_to_num(table.numbers(column, optional=True))):
            if not 0 <= per_hour <= MOST_PER_HOUR:
                raise table.error(row, column, f"expected 0 to {MOST_PER_HOUR:,} vehicles an hour.")
            turn = table.columns["turn"][row] if is_long else column
            yield table.columns["approach"][row], turn, float(per_hour)
