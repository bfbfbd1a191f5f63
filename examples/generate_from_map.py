"""Generate labelled point clouds from an OpenStreetMap file, and draw the plan of the site."""

import argparse
from pathlib import Path

import polecast

# This invented map has a T-junction and one building. Use your own download in its place.
MAP = """<osm version="0.6">
  <node id="1" lat="48.0000" lon="11.0000"/>
  <node id="2" lat="48.0000" lon="10.9990"/>
  <node id="3" lat="48.0000" lon="11.0010"/>
  <node id="4" lat="48.0007" lon="11.0000"/>
  <node id="5" lat="48.0002" lon="11.0003"/>
  <node id="6" lat="48.0002" lon="11.0006"/>
  <node id="7" lat="48.0004" lon="11.0006"/>
  <node id="8" lat="48.0004" lon="11.0003"/>
  <way id="1"><nd ref="2"/><nd ref="1"/><nd ref="3"/><tag k="highway" v="secondary"/></way>
  <way id="2"><nd ref="1"/><nd ref="4"/><tag k="highway" v="residential"/></way>
  <way id="3">
    <nd ref="5"/><nd ref="6"/><nd ref="7"/><nd ref="8"/><nd ref="5"/>
    <tag k="building" v="yes"/><tag k="height" v="12"/>
  </way>
</osm>
"""


def main(out: Path) -> None:
    out.mkdir(parents=True)
    (out / "junction.osm").write_text(MAP, encoding="utf-8")

    # The new scenario file has one pole beside the main junction. You can edit the file.
    path = polecast.init_scenario(out / "junction.osm", out / "site.yaml")
    scenario = polecast.load_scenario(path, {"units.0.sensors.0.model": "vlp32c"})
    polecast.view_site(scenario, out / "plan.png")
    dataset = polecast.generate(scenario, out / "data", frames=3, workers=1)
    print(f"{len(dataset)} frames are in {dataset.root}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
