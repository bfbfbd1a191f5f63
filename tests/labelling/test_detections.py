"""Detection that spends the network on what is new, against detection in whole frames."""

import numpy as np
from helpers import flat

import polecast
from polecast.core.geometry.overlap import overlapping, upright
from polecast.datasets.levelled import LevelledDataset
from polecast.labelling.detections import FrameDetector
from polecast.perception.dataset_history import DatasetHistory
from polecast.perception.inference import load_detector

PARKED = [{"shape": "saloon", "position_m": [6 * k - 12, -12]} for k in range(5)]
PASSING = {"shape": "suv", "position_m": [-20, 10], "speed_mps": 10}


def test_parked_cars_keep_their_boxes_while_the_network_sees_only_what_changes(
    tmp_path, monkeypatch
):
    scene = flat([*PARKED, PASSING], model="vlp32c", height_m=3, range_m=[1, 40], ideal=False)
    source = LevelledDataset(polecast.generate(scene, tmp_path, frames=36))
    detector = load_detector("pretrained")
    seen = []
    candidates = detector.candidates
    monkeypatch.setattr(
        detector, "candidates", lambda points: seen.append(len(points)) or candidates(points)
    )
    history = DatasetHistory(source, detector.reach_m)
    frame_detector = FrameDetector(detector)
    for index in range(8, 26):
        rows = frame_detector.step(history.points(index), index / 10)
        found = rows["box"][rows["score"] > 0.5]
        _, label, iou = overlapping(found, upright(source.labels(index)))
        assert len(found) == len(set(label[iou > 0.6])) == 6
    assert np.count_nonzero(np.array(seen) > max(seen) / 4) == 3
