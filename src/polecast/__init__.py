"""polecast: a simulator, bridge and data factory for roadside perception.

The names in `__all__` are the public API. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from polecast.core.caches import choose_cache_folders as _choose_cache_folders
from polecast.core.privacy import turn_off_telemetry as _turn_off_telemetry
from polecast.core.version import __version__ as __version__

if TYPE_CHECKING:
    from polecast.analysis.crossval.crossval import crossval as crossval
    from polecast.analysis.mounting.place import place as place
    from polecast.analysis.mounting.sweep import sweep as sweep
    from polecast.analysis.plan.view_site import view_site as view_site
    from polecast.augmentation.augment import augment as augment
    from polecast.bridge.unity import position_from_unity as position_from_unity
    from polecast.bridge.unity import position_to_unity as position_to_unity
    from polecast.bridge.unity import rpy_from_unity as rpy_from_unity
    from polecast.bridge.unity import rpy_from_unity_euler as rpy_from_unity_euler
    from polecast.bridge.unity import rpy_to_unity as rpy_to_unity
    from polecast.bridge.unity import rpy_to_unity_euler as rpy_to_unity_euler
    from polecast.calibration.files import calibrate as calibrate
    from polecast.calibration.server import calibrate_in_browser as calibrate_in_browser
    from polecast.calibration.solve import Calibration as Calibration
    from polecast.cooperative.link import Link as Link
    from polecast.cooperative.study import coop as coop
    from polecast.core.classes import CLASSES as CLASSES
    from polecast.core.errors import PolecastError as PolecastError
    from polecast.core.frame import CameraFrame as CameraFrame
    from polecast.core.frame import Frame as Frame
    from polecast.core.geometry.boxes import Boxes as Boxes
    from polecast.core.geometry.lens import Lens as Lens
    from polecast.datasets.checks.check import check as check
    from polecast.datasets.checks.findings import Audit as Audit
    from polecast.datasets.exporting.export import Exported as Exported
    from polecast.datasets.images import CameraImage as CameraImage
    from polecast.datasets.importing.import_dataset import Imported as Imported
    from polecast.datasets.importing.import_dataset import import_dataset as import_dataset
    from polecast.datasets.reader import Dataset as Dataset
    from polecast.datasets.reader import open_dataset as open_dataset
    from polecast.datasets.splits import split as split
    from polecast.diffusion.train import train_camera as train_camera
    from polecast.exports import export_dataset as export_dataset
    from polecast.factory.generate import generate as generate
    from polecast.labelling.label import label as label
    from polecast.labelling.live import detect_live as detect_live
    from polecast.learning.simulated_dataset import SimulatedDataset as SimulatedDataset
    from polecast.learning.train import train as train
    from polecast.live.drive import drive as drive
    from polecast.live.drive import write_lgsvl_sensors as write_lgsvl_sensors
    from polecast.live.record import Recording as Recording
    from polecast.live.record import record as record
    from polecast.live.serve import serve as serve
    from polecast.perception.detect import detect as detect
    from polecast.perception.evaluate import evaluate as evaluate
    from polecast.perception.torch_dataset import TorchDataset as TorchDataset
    from polecast.scenarios.load import init_scenario as init_scenario
    from polecast.scenarios.load import load_scenario as load_scenario
    from polecast.scenarios.schema import Scenario as Scenario
    from polecast.sensors.simulate import simulate as simulate
    from polecast.sensors.simulate import simulate_cameras as simulate_cameras
    from polecast.twin.build import make_twin as make_twin
    from polecast.viewing.picture import view as view
    from polecast.viewing.window import view_window as view_window

_turn_off_telemetry()
_choose_cache_folders()

_HOMES = {
    "Audit": "datasets.checks.findings",
    "Boxes": "core.geometry.boxes",
    "CLASSES": "core.classes",
    "Calibration": "calibration.solve",
    "CameraFrame": "core.frame",
    "CameraImage": "datasets.images",
    "Dataset": "datasets.reader",
    "Exported": "datasets.exporting.export",
    "Frame": "core.frame",
    "Imported": "datasets.importing.import_dataset",
    "Lens": "core.geometry.lens",
    "Link": "cooperative.link",
    "PolecastError": "core.errors",
    "Recording": "live.record",
    "Scenario": "scenarios.schema",
    "SimulatedDataset": "learning.simulated_dataset",
    "TorchDataset": "perception.torch_dataset",
    "augment": "augmentation.augment",
    "calibrate": "calibration.files",
    "calibrate_in_browser": "calibration.server",
    "check": "datasets.checks.check",
    "coop": "cooperative.study",
    "crossval": "analysis.crossval.crossval",
    "detect": "perception.detect",
    "detect_live": "labelling.live",
    "drive": "live.drive",
    "evaluate": "perception.evaluate",
    "export_dataset": "exports",
    "generate": "factory.generate",
    "import_dataset": "datasets.importing.import_dataset",
    "init_scenario": "scenarios.load",
    "label": "labelling.label",
    "load_scenario": "scenarios.load",
    "make_twin": "twin.build",
    "open_dataset": "datasets.reader",
    "place": "analysis.mounting.place",
    "position_from_unity": "bridge.unity",
    "position_to_unity": "bridge.unity",
    "record": "live.record",
    "rpy_from_unity": "bridge.unity",
    "rpy_from_unity_euler": "bridge.unity",
    "rpy_to_unity": "bridge.unity",
    "rpy_to_unity_euler": "bridge.unity",
    "serve": "live.serve",
    "simulate": "sensors.simulate",
    "simulate_cameras": "sensors.simulate",
    "split": "datasets.splits",
    "sweep": "analysis.mounting.sweep",
    "train": "learning.train",
    "train_camera": "diffusion.train",
    "view": "viewing.picture",
    "view_site": "analysis.plan.view_site",
    "view_window": "viewing.window",
    "write_lgsvl_sensors": "live.drive",
}
__all__ = list(_HOMES)
_NEED_TORCH = ("SimulatedDataset", "TorchDataset", "coop", "crossval", "train")
_EXTRAS = dict.fromkeys(_NEED_TORCH, ("train", ("torch", "safetensors")))
_EXTRAS["train_camera"] = "diffusion", ("torch", "diffusers")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'polecast' has no attribute '{name}'")
    if name in _EXTRAS:
        from polecast.core.optional import stand_in

        extra, modules = _EXTRAS[name]
        if absent := stand_in(name, modules, extra):
            return absent
    return getattr(importlib.import_module(f"polecast.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
