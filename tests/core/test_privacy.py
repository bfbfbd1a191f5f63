"""polecast reaches only the addresses that the user gave, and leaves no ids in the home."""

import json
import os
import socket
import sys
from types import SimpleNamespace

import pytest
from isolation import run_isolated

from polecast import PolecastError
from polecast.core.privacy import turn_off_telemetry

# The commands share one process, which saves their imports.
COMMANDS = """
import shlex, sys, threading
import polecast
from polecast.cli import main

def run(line):
    sys.argv = ["polecast", *shlex.split(line)]
    try:
        main()
    except SystemExit as end:
        assert not end.code, (line, end.code)

run("generate site.json -o data --frames 2")
run("detect pretrained data -o found")
run("evaluate found data")
run("export data --format mcap -o data.mcap")
run("record --bag data.mcap -o again")

ready, stop = threading.Event(), threading.Event()
options = {"listen": "127.0.0.1:9090", "stop": stop, "on_ready": lambda url: ready.set()}
threading.Thread(target=polecast.serve, args=["data"], kwargs=options, daemon=True).start()
ready.wait()
run("record --connect ws://127.0.0.1:9090 -o live --frames 1")
stop.set()
"""

NATIVE_ATTEMPTS = """
import pathlib, socket, subprocess

with socket.create_server(("127.0.0.1", 7001)):
    subprocess.run(["bash", "-c", ": </dev/tcp/127.0.0.1/7001; echo >/dev/udp/127.0.0.1/7002"])
(pathlib.Path.home() / ".id").write_text("1234")
"""


def test_the_commands_reach_only_the_given_address_and_leave_no_ids(tmp_path):
    unit = {"name": "pole", "position_m": [12, 12], "sensors": [{"model": "vlp16", "height_m": 6}]}
    scenario = {"site": {"layout": "crossroads", "radius_m": 40}, "units": [unit]}
    (tmp_path / "site.json").write_text(json.dumps(scenario))
    traces = run_isolated(COMMANDS, tmp_path)
    assert traces.addresses == {"127.0.0.1:9090"}
    caches = (".cache/matplotlib/", ".cache/numba/", ".cache/fontconfig/")
    assert [name for name in traces.home_files if not name.startswith(caches)] == []


def test_the_attempts_of_native_code_in_a_child_process_are_seen(tmp_path):
    traces = run_isolated(NATIVE_ATTEMPTS, tmp_path)
    assert traces.addresses == {"127.0.0.1:7001", "127.0.0.1:7002"}
    assert traces.home_files == {".id"}


def test_an_earlier_import_of_onnx_runtime_is_named(monkeypatch, caplog):
    calls = []
    stand_in = SimpleNamespace(disable_telemetry_events=lambda: calls.append("disabled"))
    monkeypatch.setitem(sys.modules, "onnxruntime", stand_in)
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "0")
    turn_off_telemetry()
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
    assert calls == ["disabled"] and "imported before polecast" in caplog.text


@pytest.mark.usefixtures("torchvision")
def test_a_model_folder_that_names_a_backbone_does_not_ask_the_hub(tmp_path, monkeypatch):
    from huggingface_hub import constants

    from polecast.augmentation.estimators import _load

    looked_up = []

    def refuse(host, *arguments, **options):
        looked_up.append(host)
        raise RuntimeError("no network in this test")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    config = {"model_type": "depth_anything", "backbone": "example/backbone"}
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(PolecastError, match="cannot load"):
        _load(tmp_path, "DepthAnythingForDepthEstimation", "AutoImageProcessor")
    assert looked_up == []
    assert not constants.HF_HUB_OFFLINE  # the program's own downloads still work
