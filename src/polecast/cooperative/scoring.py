"""Scores the trials of a mode against one ground truth: the objects that any agent sees."""

import bisect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from polecast.cooperative.agent import STEPS
from polecast.cooperative.trial import Trial, senders_by_receiver
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.datasets.levelling import LevelFrame
from polecast.datasets.merging import merge_labels
from polecast.perception.agent_group import AgentGroup
from polecast.perception.metrics import Matches, MatchingRules, match

IOUS = {"30": 0.3, "50": 0.5}
_STALE_NS = 10**9


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """The ground truth for one agent at one instant, in that agent's level frame."""

    name: str
    indices: list[int]  # its frame, and then its senders'
    stamp_ns: int
    labels: Boxes  # `points` is the most that any one agent has
    level_frame: LevelFrame  # whose region is wherever any agent is labelled
    is_on_vehicle: bool

    def without_host(self, boxes: Boxes) -> Boxes:
        """Remove the box of the ego vehicle, which other agents can see."""
        return boxes[np.hypot(*boxes.centre_m[:, :2].T) > 1.5] if self.is_on_vehicle else boxes


def ground_truth(agent_group: AgentGroup, mode: str) -> list[GroundTruth]:
    """Merge the labels of each receiver and its senders, at every fully labelled instant."""
    on_vehicle = {info.unit: bool(info.on_vehicle) for info in agent_group.infos}
    units, dataset, stamps_ns, truths = (
        list(on_vehicle),
        agent_group.dataset,
        agent_group.dataset.stamps_ns,
        [],
    )
    for row in agent_group.instants:
        for name, senders in senders_by_receiver(mode, on_vehicle).items():
            indices = [
                int(k) for k in row[[units.index(one) for one in (name, *senders)]] if k >= 0
            ]
            parts = [agent_group.levelled.labels(k) for k in indices]
            if row[units.index(name)] < 0 or any(part is None for part in parts):
                continue
            level_frames = [agent_group.levelled.level_frame(k) for k in indices]
            poses = [
                agent_group.levelled.world_from_sensor(k) @ invert(s.level_from_sensor)
                for k, s in zip(indices, level_frames, strict=True)
            ]
            poses = [invert(poses[0]) @ pose for pose in poses]
            labels = merge_labels(
                [
                    part.transformed(pose)
                    for part, pose in zip(parts, poses, strict=True)
                    if part is not None
                ],
                np.fmax,
            )
            region = None
            if all(level_frame.region is not None for level_frame in level_frames):
                region = shapely.union_all(
                    [_moved(s.region, pose) for s, pose in zip(level_frames, poses, strict=True)]
                )
            truth = GroundTruth(
                name,
                indices,
                int(stamps_ns[indices[0]]),
                labels,
                replace(level_frames[0], region=region),
                on_vehicle[name],
            )
            truths.append(replace(truth, labels=truth.without_host(labels)))
    if not truths:
        raise PolecastError(
            f"{dataset.root} has no instant in which all the {mode} agents are labelled."
        )
    return truths


def _moved(region: Any, pose: np.ndarray) -> Any:
    return shapely.transform(region, lambda xy_m: xy_m @ pose[:2, :2].T + pose[:2, 3])


def detections(
    agent_group: AgentGroup, truths: list[GroundTruth], trial: Trial
) -> list[Boxes | None]:
    """Return, in each ground truth's frame, the newest detections ready by the next frame."""
    stamps = {name: sorted(by_stamp) for name, by_stamp in trial.detections.items()}
    period_ns = _period_ns(truths)
    poses = {
        (truth.name, truth.stamp_ns): agent_group.levelled.world_from_sensor(truth.indices[0])
        for truth in truths
    }
    results: list[Boxes | None] = []
    for truth in truths:
        if truth.name not in stamps:
            results.append(None)
            continue
        boxes, k = Boxes.create(), bisect.bisect(stamps[truth.name], truth.stamp_ns) - 1
        while (
            k >= 0
            and trial.ready_ns[truth.name, stamps[truth.name][k]] - truth.stamp_ns > period_ns
        ):
            k -= 1
        if k >= 0 and truth.stamp_ns - (last_ns := stamps[truth.name][k]) < _STALE_NS:
            now = poses[truth.name, truth.stamp_ns]
            level_from_then = (
                truth.level_frame.level_from_sensor
                @ invert(now)
                @ poses.get((truth.name, last_ns), now)
            )
            boxes = truth.without_host(
                trial.detections[truth.name][last_ns].transformed(level_from_then)
            )
        results.append(boxes)
    return results


def _period_ns(truths: list[GroundTruth]) -> float:
    gaps_ns = np.diff([truth.stamp_ns for truth in truths if truth.name == truths[0].name])
    return float(np.median(gaps_ns)) if len(gaps_ns) else np.inf


def outcomes(truths: list[GroundTruth], found: list[Boxes | None], rules: MatchingRules) -> Matches:
    """Match detections to labels, giving true positives, false positives and false negatives."""
    parts = [
        match(k, truth.labels, boxes, truth.level_frame, rules)
        for k, (truth, boxes) in enumerate(zip(truths, found, strict=True))
        if boxes is not None
    ]
    if not parts:
        raise PolecastError(
            "every agent died, so there is nothing to score. Their errors are above."
        )
    return Matches.concatenate(parts)


def score(
    agent_group: AgentGroup, truths: list[GroundTruth], trial: Trial, rules: MatchingRules
) -> dict[str, Any]:
    """Return the trial's row of `coop.csv`. AP uses 40 recall points (Simonelli et al., 2019)."""
    row: dict[str, Any] = {
        "mode": trial.mode,
        "fusion": trial.settings.fusion,
        "timing": trial.timing,
    }
    detected, by_class = detections(agent_group, truths, trial), dict[str, float]()
    for suffix, iou in IOUS.items():
        matches = outcomes(truths, detected, replace(rules, iou=iou))
        aps = {
            f"ap_{suffix}_{name}": matches[matches.group == k].average_precision()
            for k, name in enumerate(rules.groups)
        }
        known = [ap for ap in aps.values() if not np.isnan(ap)]
        row[f"map_{suffix}"], by_class = np.mean(known) if known else np.nan, by_class | aps
    done = sum(map(len, trial.detections.values()))
    offered = sum(
        len(agent_group.dataset.select(name))
        if trial.is_live
        else sum(t.name == name for t in truths)
        for name in trial.detections
    )
    period_ns, last_ns = _period_ns(truths), max(truth.stamp_ns for truth in truths)
    in_time = sum(
        trial.ready_ns[name, stamp_ns] - last_ns <= period_ns
        for name, by_stamp in trial.detections.items()
        for stamp_ns in by_stamp
    )
    steps_ms = {f"{step}_ms": 1000 * trial.seconds[step] / max(done, 1) for step in STEPS}
    return (
        row
        | by_class
        | {
            "labels": int(matches.is_label.sum()),
            "clock": "live" if trial.is_live else "simulated",
            "message_bytes": np.nan_to_num(trial.mean("message_bytes")),
            **{
                f"{what}_ms": 1000 * trial.mean(f"{what}_s")
                for what in ("latency", "round_trip", "age")
            },
            "rate_hz": min(in_time / offered, 1) * 1e9 / period_ns
            if period_ns < np.inf
            else np.nan,
            "compute_ms": sum(steps_ms.values()),
            **steps_ms,
        }
    )
