"""Correct the extrinsics of a camera that has moved, from 2D-3D correspondences (PnP)."""

import argparse
import json
from pathlib import Path

import numpy as np

import polecast


def main(out: Path) -> None:
    # The camera is 6 m high and looks along the world's x. Its axes are right, down and forward.
    true_pose = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 6], [0, 0, 0, 1.0]])
    lens = polecast.Lens.create(1920, 1080, np.array([[1200, 0, 960], [0, 1200, 540], [0, 0, 1]]))

    # These keypoints stand in for surveyed points and the pixels at which you see them.
    rng = np.random.default_rng(0)
    world_m = rng.uniform((15, -8, 0), (40, 8, 4), (16, 3))
    camera_m = (world_m - true_pose[:3, 3]) @ true_pose[:3, :3]
    pixels = lens.project(camera_m) + rng.normal(0, 0.5, (16, 2))
    out.mkdir(parents=True)
    rows = np.hstack([world_m, pixels])
    np.savetxt(out / "keypoints.csv", rows, "%.3f", ",", header="x,y,z,u,v", comments="")

    old_pose = true_pose.copy()
    old_pose[:3, 3] += (0.2, -0.3, 0.1)
    camera = {"width": lens.width, "height": lens.height, "K": lens.K.tolist()}
    camera["world_from_camera"] = old_pose.tolist()
    (out / "camera.json").write_text(json.dumps(camera), encoding="utf-8")

    result = polecast.calibrate(out / "camera.json", out / "keypoints.csv", out / "corrected.json")
    print(*result.summary(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder for everything that is written")
    main(parser.parse_args().out)
