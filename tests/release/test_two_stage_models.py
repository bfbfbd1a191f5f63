"""Two-stage models of formats 2 and 3, with random weights. Every later release must run them."""

import json
from pathlib import Path

import numpy as np
import pytest

import polecast

HERE = Path(__file__).parent
FRAME = polecast.open_dataset(HERE / "format-1/dataset")[:1]


@pytest.mark.parametrize("name", ["format-2/two-stage-model", "format-3/sparse-model"])
def test_the_model_finds_what_it_found_and_labels(tmp_path, name):
    from polecast.perception.detector import Detector

    model = HERE / name
    found = polecast.detect(model, FRAME, tmp_path / "found", min_score=0).labels(0)
    stored = json.loads((model / "found.json").read_text())
    rows = np.column_stack([found.centre_m, found.score])
    for row in stored:  # some scores are nearly equal, so their order may differ
        assert np.abs(rows - row).max(axis=1).min() < 2e-3
    assert Detector.load(model).config.preset.is_two_stage  # its weights fit today's network
    assert len(polecast.label(FRAME, tmp_path / "labelled", model=model, min_score=0).labels(0))
