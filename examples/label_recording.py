"""Label a recording with the shipped detector, and print the speed of each track."""

import argparse
from pathlib import Path

import numpy as np

import polecast


def main(out: Path) -> None:
    # A simulation stands in for your recording. See polecast.import_dataset. Its labels go unused.
    scenario = polecast.load_scenario("t-junction", {"site.radius_m": 60})
    recording = polecast.generate(scenario, out / "recording", frames=8, workers=1)

    labelled = polecast.label(recording, out / "labelled")
    boxes = polecast.Boxes.concatenate([frame.labels for frame in labelled])
    for id in np.unique(boxes.id):
        track = boxes[boxes.id == id]
        speed_kmh = 3.6 * np.linalg.norm(track.velocity_mps, axis=1).mean()
        print(f"{id}: {track.class_name[0]} at {speed_kmh:.0f} km/h, score {track.score[0]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
