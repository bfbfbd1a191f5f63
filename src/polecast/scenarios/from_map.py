"""Writes the text of a starting scenario for a user's map file or SUMO configuration."""

import json
import logging
import os
from pathlib import Path

from polecast.core.files.text import read_text
from polecast.scenarios.site.suggest import suggest_site
from polecast.scenarios.traffic.sumo_config import is_config, network_of

log = logging.getLogger(__name__)
_TEMPLATE = Path(__file__).with_name("builtin") / "road.template"
_TOTALS = """traffic:              # totals over all approaches
  vehicles_per_hour: 1000
  cyclists_per_hour: {cyclists}
  pedestrians_per_hour: {pedestrians}"""
_SAMPLER = """traffic:              # SUMO cannot drive on a Lanelet2 map
  sampler: {arrangement: traffic}  # or your own tracks, as replay: tracks.csv"""


def map_scenario_text(path: Path, folder: Path) -> str:
    """YAML for a file in `folder`, with one pole beside the map's main junction."""

    def relative(file: Path) -> str:
        return json.dumps(Path(os.path.relpath(file, folder)).as_posix(), ensure_ascii=False)

    network = network_of(path) if is_config(path) else path
    found = suggest_site(network)
    map_file = found.map_file
    site = ["  terrain: network    # the file's own heights; or flat"] * found.has_heights
    if map_file.drive_on:
        log.info("Traffic keeps %s, %s.", map_file.drive_on, map_file.side_reason)
        site.append(f"  drive_on: {map_file.drive_on:<10}# {map_file.side_reason}")
    if is_config(path):
        traffic = f"traffic:\n  demand: {relative(path)}"
    elif map_file.network_xml is None:
        traffic = _SAMPLER
    else:
        traffic = _TOTALS.format(
            cyclists=200 * found.has_cyclists, pedestrians=600 * found.has_pedestrians
        )
    degrees = ""
    if map_file.georeference:
        place_deg = map_file.georeference.degrees_from_world(found.pole_m)
        degrees = f"  # or position_deg: {place_deg.round(7).tolist()}"
    return read_text(_TEMPLATE).format(
        network=relative(network),
        centre_m=found.centre_m.tolist(),
        site="\n".join(site),
        traffic=traffic,
        pole_m=found.pole_m.tolist(),
        degrees=degrees,
        yaw_deg=round(found.yaw_deg),
    )
