"""Embree's ray packets are in use, and the slower fallback is not silent."""

import ctypes
import functools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from polecast.core.raycasting import packets
from polecast.core.raycasting.caster import EmbreeCaster, make_caster

pytest.importorskip("embreex")

TRIANGLE = np.array([[0.0, 0, 0], [4, 0, 0], [0, 4, 0]]), np.array([[0, 1, 2]])


def test_packets_are_in_use():
    assert isinstance(make_caster(*TRIANGLE), packets.PacketCaster)


@pytest.mark.parametrize("name", ["embree4.dll", "embree4-a4c2229b.dll"])
def test_the_library_is_found_in_the_layout_of_the_windows_wheel(tmp_path, monkeypatch, name):
    (tmp_path / "embreex.libs").mkdir()
    for file in (name, "tbb12.dll"):
        (tmp_path / "embreex.libs" / file).touch()
    embree = SimpleNamespace(**dict.fromkeys(packets._SIGNATURES))
    monkeypatch.setattr(
        ctypes, "CDLL", lambda path: embree if Path(path).name == name else object()
    )
    assert packets._load_library(tmp_path / "embreex" / "rtcore.pyd") is embree


def test_the_fallback_warns_once_and_still_casts(monkeypatch, caplog):
    monkeypatch.setattr(packets, "_load_library", lambda _: None)
    monkeypatch.setattr(packets, "_embree", functools.cache(packets._embree.__wrapped__))
    for _ in range(2):
        caster = make_caster(*TRIANGLE)
    assert isinstance(caster, EmbreeCaster)
    assert caplog.text.count("one at a time") == 1
    distance, face = caster.cast(np.float32([[1, 1, 3]]), np.float32([[0, 0, -1]]))
    assert (distance[0], face[0]) == (pytest.approx(3), 0)
