"""Cases worked out on paper."""

import json
from dataclasses import replace

import numpy as np
import pytest
import shapely
from helpers import box, cli, flat

import polecast
from polecast import Boxes
from polecast.core.geometry.overlap import paired_iou, suppress
from polecast.datasets.labels import format_labels
from polecast.datasets.levelling import LevelFrame
from polecast.perception.metrics import Matches, MatchingRules, match, rates

RULES, EVERYWHERE = (
    MatchingRules({"car": ["car"], "van": ["van"]}),
    LevelFrame(np.eye(4), None, None),
)


def cars(xs, name="car", **more):
    return Boxes.create(name, [(x, 0, 1) for x in xs], (4, 2, 2), **more)


def test_iou():
    a = np.array([[0, 0, 1, 4, 2, 2, 0.0]] * 3 + [[0, 0, 0, 1, 1, 1, 0]])
    b = np.array(
        [
            [1, 0, 2, 4, 2, 2, np.pi],
            [0, 0, 1, 4, 2, 2, np.pi / 2],
            [9, 0, 1, 4, 2, 2, 0],
            [0, 0, 0, 1, 1, 1, np.pi / 4],
        ]
    )
    assert paired_iou(a, b) == pytest.approx([6 / 10, 4 / 12, 0, 2**-0.5])
    assert paired_iou(a, b, in_3d=True)[0] == pytest.approx(6 / 26)


@pytest.mark.parametrize("seed", range(5))
def test_suppression_equals_the_plain_loop(seed):
    rng = np.random.default_rng(seed)
    rows = np.hstack([rng.normal(0, 6, (80, 3)), rng.uniform(1, 5, (80, 4))])
    scores = rng.random(80)
    kept = []
    for k in np.argsort(-scores):
        if not kept or paired_iou(rows[[k] * len(kept)], rows[kept]).max() <= 0.1:
            kept.append(k)
    assert suppress(rows, scores, 0.1).tolist() == kept and 5 < len(kept) < 60


def test_average_precision_sorts_across_frames():
    # By score: true, false, true, false and true positives, with four labels.
    # Precision 1, 2/3 and 3/5 at recalls 1/4 to 3/4.
    first = match(0, cars([10, 20]), cars([10, 50, 20], score=[0.9, 0.8, 0.5]), EVERYWHERE, RULES)
    second = match(1, cars([10, 20]), cars([10.5, 10], score=[0.7, 0.6]), EVERYWHERE, RULES)
    for outcomes in (Matches.concatenate([first, second]), Matches.concatenate([second, first])):
        assert outcomes.average_precision() == pytest.approx((1 + 2 / 3 + 3 / 5) / 4)
        assert rates(*outcomes.counts()) == pytest.approx(
            {"precision": 3 / 5, "recall": 3 / 4, "f1": 2 / 3}
        )
        assert outcomes.counts(0.65) == (2, 3, 4)
        assert outcomes.best_threshold(0) == 0.5


def test_a_perfect_detector_scores_one_with_few_labels():
    assert match(0, cars([10]), cars([10], score=0.3), EVERYWHERE, RULES).average_precision() == 1


def test_ignored_labels_and_detections():
    labels = cars([10, 20, 30, 120, -20], points=[50, 2, 50, 50, 50])
    found = Boxes.concatenate(
        [cars([10, 20, 120, -20, -40], score=0.9), cars([30], "van", score=0.9)]
    )
    outcomes = match(
        0, labels, found, LevelFrame(np.eye(4), None, shapely.box(0, -9, 200, 9)), RULES
    )
    assert [outcomes[outcomes.group == k].counts() for k in (0, 1)] == [(1, 1, 2), (0, 1, 0)]


def test_evaluate_levels_a_pitched_sensor_and_bands_by_range(tmp_path):
    scene = flat([box([12, 3], yaw=25), box([40, -5], yaw=70)], model="os1-128", pitch_deg=25)
    truth, found = (polecast.generate(scene, tmp_path / name, frames=1) for name in "ab")
    frame = truth[0]
    world = frame.labels.transformed(frame.world_from_sensor)
    raised = replace(
        world,
        centre_m=world.centre_m + np.array([(0, 0, 0), (0, 0, 0.7)]),
        score=np.array([0.9, 0.8]),
    )
    next(found.root.glob("*/*/*.txt")).write_text(
        format_labels(raised.transformed(np.linalg.inv(frame.world_from_sensor)))
    )
    rows = json.loads(cli("evaluate", found.root, truth.root, "--json").stdout)
    f1 = {(r["iou_kind"], r["from_m"], r["to_m"]): r["f1"] for r in rows}
    assert (
        f1["bev", 0, 100],
        f1["3d", 0, 100],
        f1["3d", 0, 30],
        f1["3d", 30, 60],
        f1["3d", 60, 100],
    ) == (1, 0.5, 1, 0, None)


def test_a_users_own_boxes_are_scored(tmp_path):
    truth = polecast.generate(
        flat([box([20, 0]), box([-20, 0])], height_m=2, pitch_deg=3), tmp_path, frames=2
    )
    row = polecast.evaluate([truth[0].labels[:1], Boxes.create()], truth, classes="car").iloc[0]
    assert (row.labels, row.precision, row.recall) == (4, 1, 0.25)
    with pytest.raises(polecast.PolecastError, match="each of the 2"):
        polecast.evaluate([Boxes.create()], truth)
