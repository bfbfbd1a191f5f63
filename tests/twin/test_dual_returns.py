"""A recording that reports every return twice has the same twin as one that does not."""

from dataclasses import replace

import numpy as np
from helpers import flat

import polecast
from polecast.scenarios.twin_file import read_twin
from polecast.twin import build

CARS = [{"shape": "suv", "position_m": [x, 4], "speed_mps": 9} for x in (8, 16)]


def test_duplicate_returns_are_not_counted(tmp_path, monkeypatch):
    scene = flat(CARS, height_m=4, pitch_deg=10, azimuth_step_deg=0.5, ideal=False)
    dataset = polecast.generate(scene, tmp_path / "data", frames=4, workers=1)

    def twin(name):
        path = polecast.make_twin(dataset, tmp_path / name)
        return read_twin(polecast.load_scenario(path).lidars()[0][1].measured)

    single = twin("single")
    monkeypatch.setattr(
        build,
        "_spread_frames",
        lambda frames: [replace(frame, points=np.repeat(frame.points, 2)) for frame in frames],
    )
    dual = twin("dual")
    assert single.kept_by_range[0, 0] == 15  # the middle of the nearest band, so it was fitted
    np.testing.assert_allclose(dual.kept_by_range, single.kept_by_range, rtol=0.05)
    assert len(dual.directions) == len(single.directions)
