"""Stores what a LiDAR's raw packets say about it: its origin, its rate and its beam table."""

from pathlib import Path

from polecast.captures.sweeps import SensorModel
from polecast.datasets import writer
from polecast.datasets.manifest import Manifest, SensorInfo


def store_model(root: Path, manifest: Manifest, info: SensorInfo, model: SensorModel) -> None:
    """Write the beam table into the unit's folder, and describe the sensor in the manifest."""
    table = f"{info.unit}/{info.name}.beams{model.beam_table_suffix}"
    with writer.whole_file(root, root / table) as temporary:
        temporary.write_bytes(model.beam_table.encode())
    info.rate_hz, info.origin_m = model.rate_hz, list(model.origin_m)
    info.basis["origin_m"] = "given"
    # But for the product's name, these are the keys of a LiDAR in a scenario.
    manifest.origin.setdefault("lidars", {})[info.key] = {
        "product": model.name,
        "model": table,
        "azimuth_step_deg": model.azimuth_step_deg,
        "horizontal_fov_deg": model.horizontal_fov_deg,
    }
