"""Stores what a LiDAR's raw packets say about it: its origin, its rate and its beam table."""

from pathlib import Path

from polecast.captures.sweeps import SensorModel
from polecast.datasets import writer
from polecast.datasets.manifest import Manifest, SensorInfo


def store_model(root: Path, manifest: Manifest, info: SensorInfo, model: SensorModel) -> None:
    """Write the beam table into the unit's folder, and describe the sensor in the manifest."""
    scenario_model = model.preset
    if model.beam_table is not None:
        scenario_model = f"{info.unit}/{info.name}.beams{model.beam_table_suffix}"
        with writer.whole_file(root, root / scenario_model) as temporary:
            temporary.write_bytes(model.beam_table.encode())
    info.rate_hz = model.rate_hz
    info.origin_m = list(model.origin_m)
    info.basis["origin_m"] = "given"
    if model.world_from_sensor is not None:
        info.world_from_sensor = model.world_from_sensor.tolist()
        info.basis["world_from_sensor"] = "given"
    # But for the first two, these are the keys of a LiDAR in a scenario.
    facts = {
        "product": model.name,
        "angles": model.angles_from,
        "model": scenario_model,
        "azimuth_step_deg": model.azimuth_step_deg,
        "horizontal_fov_deg": model.horizontal_fov_deg,
    }
    known = {key: value for key, value in facts.items() if value is not None}
    manifest.origin.setdefault("lidars", {})[info.key] = known
