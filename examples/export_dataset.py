"""Check a dataset, and export it for OpenPCDet and in the KITTI format."""

import argparse
from pathlib import Path

import polecast


def main(out: Path) -> None:
    scenario = polecast.load_scenario("truck-occlusion", {"actors.*.speed_mps": 5})
    dataset = polecast.generate(scenario, out / "data", frames=10, workers=1)

    for finding in polecast.check(dataset).findings:
        print(finding)
    for name in ("openpcdet", "kitti"):
        exported = polecast.export_dataset(dataset, out / name, format=name)
        print(f"{name}: {exported.boxes} boxes, and these frames by split: {exported.frames}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
