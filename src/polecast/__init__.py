"""polecast: a simulator, bridge and data factory for roadside perception.

The names in `__all__` are the public API. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from polecast.core.version import __version__ as __version__

if TYPE_CHECKING:
    from polecast.core.boxes import Boxes as Boxes
    from polecast.core.classes import CLASSES as CLASSES
    from polecast.core.errors import PolecastError as PolecastError
    from polecast.core.frame import Frame as Frame
    from polecast.datasets.reader import Dataset as Dataset
    from polecast.datasets.reader import open_dataset as open_dataset
    from polecast.factory.generate import generate as generate
    from polecast.scenarios.load import init_scenario as init_scenario
    from polecast.scenarios.load import load_scenario as load_scenario
    from polecast.scenarios.schema import Scenario as Scenario
    from polecast.sensors.simulate import simulate as simulate
    from polecast.viewing.picture import view as view
    from polecast.viewing.window import view_window as view_window

_HOMES = {
    "Boxes": "core.boxes",
    "CLASSES": "core.classes",
    "Dataset": "datasets.reader",
    "Frame": "core.frame",
    "PolecastError": "core.errors",
    "Scenario": "scenarios.schema",
    "generate": "factory.generate",
    "init_scenario": "scenarios.load",
    "load_scenario": "scenarios.load",
    "open_dataset": "datasets.reader",
    "simulate": "sensors.simulate",
    "view": "viewing.picture",
    "view_window": "viewing.window",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'polecast' has no attribute '{name}'")
    return getattr(importlib.import_module(f"polecast.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
