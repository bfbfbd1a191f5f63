"""Find the lowest mount at which a LiDAR sees 80% of the cars within 30 m."""

import argparse
from pathlib import Path

import polecast


def main(out: Path) -> None:
    scenario = polecast.load_scenario("t-junction", {"site.radius_m": 60})
    table = polecast.sweep(
        scenario,
        out,
        models=["vlp32c"],
        heights_m=[3, 5, 7],
        pitches_deg=[0, 15],
        require=["car:80%:10"],  # A car counts as seen when it has 10 returns.
        radius_m=30,
        frames=10,  # This is a quick look. Leave it out to get a settled answer.
        workers=1,
    )
    cars = table[table["class"] == "car"]
    print(cars[["height_m", "pitch_deg", "seen_share", "recommended"]].to_string(index=False))
    print(*table.attrs["answer"], sep="\n")
    print(f"The report is {out / 'report.html'}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
