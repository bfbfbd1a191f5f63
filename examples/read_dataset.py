"""Read the point clouds and labels of a dataset, and move the boxes into the world frame."""

import argparse
from pathlib import Path

import polecast


def main(out: Path) -> None:
    polecast.generate("truck-occlusion", out, frames=2, workers=1)

    for frame in polecast.open_dataset(out):
        print(f"{frame.unit}/{frame.sensor} at {frame.stamp_ns} ns: {len(frame.xyz_m)} points")
        # Points and labels are stored in the sensor's frame.
        boxes = frame.labels.transformed(frame.world_from_sensor)
        for name, (x, _, _), points in zip(
            boxes.class_name, boxes.centre_m, boxes.points, strict=True
        ):
            print(f"  {name} at x = {x:.1f} m has {points:.0f} returns")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
