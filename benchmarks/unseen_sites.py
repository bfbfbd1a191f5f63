"""Scores `detect` and `label` on a fixed set of random sites that no model has learnt from.

python benchmarks/unseen_sites.py DIR [--set design|published] [--model MODEL] [--commands ...]

Each site has one swaying pole, parked cars, and SUMO's traffic with its queues. It is recorded at
10 Hz, and again with frames 4 s apart. DIR keeps the recordings for the next run. Choose between
designs on the set `design`, and run the set `published` only for the manual's figures.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from tracking_metrics import VEHICLES, as_people_draw, score_tracks

import polecast
from polecast.core.geometry.overlap import upright
from polecast.core.geometry.pose import make_pose
from polecast.datasets import writer
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.records import move_in_place, xyz_columns
from polecast.perception.metrics import Matches, MatchingRules, match, rates

SEEDS = {"design": range(9001, 9007), "published": range(9101, 9109)}
RECORDINGS = {"10 Hz": (10, 60), "4 s apart": (0.25, 10)}  # the rate and the number of frames
GROUPS = {
    "vehicle": list(VEHICLES),
    "cyclist": ["bicycle", "motorcycle"],
    "pedestrian": ["pedestrian"],
}
RANGES_M = ((0, 30), (30, 60), (60, 100))
RETURNS = ((5, 20), (20, 100), (100, np.inf))
SWAY_DEG = 0.1
SWAY_HZ = np.array([0.9, 1.3, 0.4])  # of roll, pitch and yaw


def recording(folder: Path, seed: int, kind: str) -> polecast.Dataset:
    """Simulate one site, unless the folder has it."""
    root = folder / f"{seed} {kind}"
    if not root.exists():
        rate_hz, frames = RECORDINGS[kind]
        scenario = {
            "seed": seed,
            "rate_hz": rate_hz,
            "site": {"layout": "random", "variety": "wide", "poles": 1},
            "traffic": {"pedestrians_per_hour": 1500},
        }
        with tempfile.TemporaryDirectory() as scratch:
            steady = polecast.generate(scenario, scratch, frames=frames, workers=1)
            with writer.claim(root, "sway"):
                writer.write_manifest(root, steady.manifest)
                for frame in steady:
                    writer.write_frame(root, swayed(frame), {})
    return polecast.open_dataset(root)


def swayed(frame: polecast.Frame) -> polecast.Frame:
    """Turn the points and the labels a little, and leave the stored pose as it was."""
    angles_deg = SWAY_DEG * np.sin(2 * np.pi * SWAY_HZ * frame.stamp_ns / 1e9)
    turn = make_pose((0, 0, 0), np.radians(angles_deg))
    points = frame.points.copy()
    move_in_place(turn, *xyz_columns(points))
    return replace(frame, points=points, labels=frame.labels.transformed(turn))


def matches(found: polecast.Dataset, truth: LevelledDataset, iou: float) -> tuple[Matches, list]:
    """Return the matches of every frame, and the returns in each row's label or false positive."""
    parts, returns = [], []
    for k in range(len(truth)):
        level = truth.level_frame(k)
        labels = as_people_draw(truth.labels(k))
        boxes = found.labels(k).transformed(level.level_from_sensor)
        parts.append(match(k, labels, boxes, level, MatchingRules(GROUPS, iou)))
        both = polecast.Boxes.concatenate([labels, boxes])
        by_box = dict(zip(map(tuple, upright(both)), both.points, strict=True))
        returns += [by_box[tuple(row)] for row in parts[-1].box]
    return Matches.concatenate(parts), returns


def f1_table(results: list[tuple[polecast.Dataset, polecast.Dataset]]) -> pd.DataFrame:
    """Return F1 by class, overall and in bands of range and of returns."""
    table: dict[str, dict[str, float]] = defaultdict(dict)
    for iou in (0.5, 0.7):
        scored = [matches(found, LevelledDataset(truth), iou) for found, truth in results]
        every = Matches.concatenate([one for one, _ in scored])
        returns = np.concatenate([counts for _, counts in scored])
        bands = {f"IoU {iou}": np.ones(len(returns), bool)}
        if iou == 0.5:
            for near_m, far_m in RANGES_M:
                bands[f"{near_m}-{far_m} m"] = (every.range_m >= near_m) & (every.range_m < far_m)
            for least, most in RETURNS:
                bands[f"{least}+ returns"] = (returns >= least) & (returns < most)
        for number, name in enumerate(GROUPS):
            table[name]["labels"] = every[every.group == number].counts()[2]
            for band, is_in_band in bands.items():
                counts = every[is_in_band & (every.group == number)].counts()
                table[name][band] = rates(*counts)["f1"]
    return pd.DataFrame(table).T.astype({"labels": int})


def tracking_table(results: list[tuple[polecast.Dataset, polecast.Dataset]]) -> pd.DataFrame:
    """Return the tracking metrics by class, averaged over the sites by their labels."""
    table = {}
    for name, classes in GROUPS.items():
        scores = pd.DataFrame(
            score_tracks(found, truth, classes)
            for found, truth in results
            if any(np.isin(labels.class_name, classes).any() for labels in _seen(truth))
        )
        if len(scores):
            shares = scores["labels"] / scores["labels"].sum()
            table[name] = scores[["hota", "idf1", "velocity_error_mps"]].mul(shares, axis=0).sum()
    return pd.DataFrame(table).T


def _seen(truth: polecast.Dataset) -> list[polecast.Boxes]:
    every = map(truth.labels, range(len(truth)))
    return [one[(one.points >= 5) & (np.linalg.norm(one.centre_m, axis=1) < 100)] for one in every]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--set", choices=SEEDS, default="design")
    parser.add_argument("--model", default="pretrained")
    parser.add_argument("--commands", default="detect,label")
    arguments = parser.parse_args()
    run = {
        "detect": lambda truth, out: polecast.detect(arguments.model, truth, out),
        "label": lambda truth, out: polecast.label(truth, out, model=arguments.model),
    }
    for kind in RECORDINGS:
        truths = [recording(arguments.folder, seed, kind) for seed in SEEDS[arguments.set]]
        for command in arguments.commands.split(","):
            with tempfile.TemporaryDirectory() as scratch:
                started_s = time.process_time()
                results = [
                    (run[command](truth, Path(scratch, truth.root.name)), truth) for truth in truths
                ]
                frame_ms = 1000 * (time.process_time() - started_s) / sum(map(len, truths))
                print(f"\n{command}, {kind}: {frame_ms:.0f} ms of CPU time a frame")
                print(f1_table(results).round(3).to_string(), flush=True)
                if command == "label" and kind == "10 Hz":
                    print(tracking_table(results).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
