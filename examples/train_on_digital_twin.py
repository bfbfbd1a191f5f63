"""Build a digital twin of a recording, train a detector on it, and test on the recording.

It needs the `train` extra. It trains for only a few steps, so expect scores near zero.
"""

import argparse
from pathlib import Path

import polecast

STEPS = 2  # A useful model needs about 4,000.


def main(out: Path) -> None:
    # A simulation stands in for your labelled recording. See polecast.import_dataset.
    site = {"site.radius_m": 60, "units.0.sensors.0.model": "vlp16"}
    scenario = polecast.load_scenario("t-junction", site)
    recording = polecast.generate(scenario, out / "recording", frames=15, workers=1)

    # The twin is built from the training split alone, so the other split is a fair test.
    twin = polecast.make_twin(recording, out / "twin")
    simulated = polecast.generate(twin, out / "simulated", frames=10, workers=1)
    model = polecast.train(simulated, out / "model", classes=["vehicle"], range_m=30, steps=STEPS)

    test = polecast.split(recording)["val"]
    detections = polecast.detect(model, test, out / "detections", min_score=0)
    print(polecast.evaluate(detections, test, range_m=30).to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
