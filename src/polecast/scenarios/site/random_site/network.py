"""Builds the SUMO network of a random junction."""

import xml.etree.ElementTree as ET
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.site.lanes import LaneMap, strip
from polecast.scenarios.site.layouts import Plan, arc_m
from polecast.scenarios.site.random_site.design import Arm, Design


def random_network(design: Design, drive_on: str) -> bytes:
    """Return the network of a design, as netconvert writes it."""
    plan, keeps_left = Plan(), drive_on == "left"
    if design.ring_radius_m:
        _ring(plan, design, keeps_left)
    else:
        kind = "traffic_light" if design.has_signals else "priority"
        plan.node("centre", (0, 0), type=kind, radius=design.corner_radius_m)
    for k, arm in enumerate(design.arms):
        end, hub = f"arm{k + 1}", f"ring{k + 1}" if design.ring_radius_m else "centre"
        plan.node(end, arm.line_m()[-1])
        aside_m = arm.median_m / 2 * (-1 if keeps_left else 1)
        inward_m, outward_m = arm.line_m(aside_m), arm.line_m(-aside_m)
        for line_m in (inward_m, outward_m):
            line_m[0] += design.ring_radius_m * np.array([np.cos(arm.yaw_rad), np.sin(arm.yaw_rad)])
        _edge(plan, (end, hub), arm, arm.lanes[0], inward_m[::-1])
        _edge(plan, (hub, end), arm, arm.lanes[1], outward_m)
    # Long crossings and a fifth arm's phase need a longer cycle.
    cycle_s = 60 + 6 * max(arm.lanes[0] for arm in design.arms) + 20 * (len(design.arms) > 4)
    signals = ["--tls.cycle.time", cycle_s, "--tls.crossing-clearance.time", 12]
    return plan.network("random", drive_on, [*signals, "--tls.allred.time", 3])


def with_islands(lane_map: LaneMap) -> LaneMap:
    """Cut traffic islands out of the junction, where no lane and no crossing needs the room."""
    used = [lane.outline for lane in lane_map.lanes if lane.in_junction and lane.kind != "area"]
    used += [strip(paint.line_m, paint.width_m) for paint in lane_map.markings if paint.width_m > 1]
    clear = shapely.union_all(used).buffer(0.7)  # long vehicles overhang their lanes in a turn
    lanes = []
    for lane in lane_map.lanes:
        outline = lane.outline
        if lane.kind == "area":
            outline -= (outline - clear).buffer(-0.8).buffer(0.8)
        lanes.append(replace(lane, outline=outline))
    return replace(lane_map, lanes=lanes)


def _edge(plan: Plan, nodes: tuple[str, str], arm: Arm, lanes: int, line_m: np.ndarray) -> None:
    strips = [
        (arm.footway_m, "allow", "pedestrian"),
        (arm.verge_m, "disallow", "all"),
        (arm.parking_m, "allow", "emergency"),  # which is paved, but carries no traffic
        (arm.cycle_lane_m, "allow", "bicycle"),
        *[(arm.lane_m, "disallow", "pedestrian" + " bicycle" * bool(arm.cycle_lane_m))] * lanes,
    ]
    strips = [one for one in strips if one[0]]
    plan.one_way(*nodes, {"numLanes": len(strips), "speed": arm.speed_mps, "priority": 1}, line_m)
    for index, (width_m, key, classes) in enumerate(strips):
        lane = {"index": str(index), "width": f"{width_m:.2f}", key: classes}
        ET.SubElement(plan.edges[-1], "lane", lane)


def _ring(plan: Plan, design: Design, keeps_left: bool) -> None:
    footway_m, count = design.arms[0].footway_m, len(design.arms)
    ring: dict[str, Any] = {"numLanes": 1, "speed": 8.3, "width": 5.5, "priority": 2}
    ring |= {"spreadType": "center"}
    ring |= {"sidewalkWidth": footway_m} if footway_m else {"disallow": "pedestrian"}
    yaws_rad = [arm.yaw_rad for arm in design.arms]
    yaws_rad.append(yaws_rad[0] + 2 * np.pi)
    for k in range(count):
        start, end = f"ring{k + 1}", f"ring{(k + 1) % count + 1}"
        plan.node(start, arc_m((0, 0), design.ring_radius_m, *yaws_rad[k : k + 2])[0], radius=6)
        # netconvert makes room for a centred edge's pavement as if it were on the right.
        line_m = arc_m((0, 0), design.ring_radius_m + footway_m * keeps_left, *yaws_rad[k : k + 2])
        if keeps_left:
            start, end, line_m = end, start, line_m[::-1]
        plan.one_way(start, end, ring, line_m)
