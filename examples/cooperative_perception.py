"""Compare no fusion, late fusion and early fusion between two poles, over a lossy link.

It needs the `train` extra. It trains for only a few steps, so expect scores near zero.
"""

import argparse
from pathlib import Path

import polecast

STEPS = 2  # A useful model needs thousands.


def main(out: Path) -> None:
    for name, seed in (("train", 1), ("test", 2)):
        site = {"seed": seed, "site.radius_m": 60, "units.*.sensors.0.model": "vlp16"}
        scenario = polecast.load_scenario("crossroads", site)
        polecast.generate(scenario, out / name, frames=10 if name == "train" else 2, workers=1)

    # Add sharing=True to learn intermediate fusion as well.
    model = polecast.train(
        out / "train", out / "model", classes=["vehicle"], range_m=25, steps=STEPS
    )
    table = polecast.coop(
        out / "test",
        model,
        out / "study",
        fusions=["none", "late", "early"],
        link=polecast.Link("wifi", loss=0.1),
        delays_s=(),
    )
    print(table[["fusion", "timing", "map_50", "message_bytes"]].to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
