import importlib.util
import os
import signal
from pathlib import Path

import pytest
from helpers import missing_tool, program

os.environ["OMP_NUM_THREADS"] = "1"  # the cores go to test files, side by side
# A shell's background jobs ignore Ctrl-C, and would pass that on to the commands under test.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def open3d():
    try:
        return importlib.import_module("open3d")
    except (ImportError, OSError) as error:
        missing_tool(f"Open3D cannot load: {error}")


@pytest.fixture(scope="session")
def torchvision():
    """Tests that import timm or transformers themselves need it loaded as polecast loads it."""
    from polecast.core.optional import require

    require("timm", "vision")
    return importlib.import_module("torchvision")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("POLECAST_REAL_DATA"):
        pytest.skip("POLECAST_REAL_DATA is not set")
    return Path(os.environ["POLECAST_REAL_DATA"])


@pytest.fixture(scope="session")
def sumo_games():
    import sumo

    return Path(sumo.SUMO_HOME) / "tools" / "game"


@pytest.fixture(scope="session")
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    for flag in flags + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        driver.set_window_size(1200, 900)
        yield driver
