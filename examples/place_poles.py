"""Choose the two corners of a crossroads from which LiDARs see the most road users."""

import argparse
from pathlib import Path

import polecast


def main(out: Path) -> None:
    scenario = polecast.load_scenario("crossroads", {"site.radius_m": 60})
    table = polecast.place(
        scenario,
        out,
        units=2,
        poles_m=[(13.5, 13.5), (-13.5, 13.5), (-13.5, -13.5), (13.5, -13.5)],
        models=["vlp16"],
        heights_m=[4, 6],
        frames=10,  # This is a quick look. Leave it out to get a settled answer.
        workers=1,
    )
    print(table.to_string(index=False))
    print(f"The chosen poles are in {out / 'scenario.yaml'}, which is ready to simulate.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
