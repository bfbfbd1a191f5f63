"""Trains the small generative camera, and measures it on unseen seeds and rigs.

python benchmarks/generative_camera.py -o DIR [--model MODEL]

Every picture comes from `generate`. The rendered pictures of the same scenario give the true masks
and depth, and show the best that each measure can reach.
"""

import argparse
import functools
import itertools
from collections import defaultdict
from pathlib import Path
from unittest import mock

import camera_rigs
import numpy as np
from PIL import Image
from scipy import ndimage

import polecast
from polecast.factory import painting

FIRST_SEED = 2000  # training has the seeds from 0, and the design was chosen on others below this
VEHICLES = ["car", "van", "truck", "bus"]
CHANGED_LEVELS = 15  # of 255, in any channel
LEAST_PIXELS = 160  # at 256 x 144, so 40 of the model's
LEAST_SIGHTINGS = 15  # of such vehicles, in a seed
Video = list[polecast.CameraFrame]


def videos(
    folder: Path, seed: int, rate_hz: int, seconds: int, model: Path | None = None, **parts: bool
) -> list[Video]:
    """Return each camera's frames: rendered, or painted with some parts of the model off."""
    scenario = camera_rigs.scenario(seed, camera_rigs.TEST, rate_hz, {})
    name = "-".join([str(seed), f"{rate_hz}hz", "painted" if model else "rendered", *parts])
    with mock.patch.object(painting, "Instant", functools.partial(painting.Instant, **parts)):
        dataset = polecast.generate(
            scenario, folder / name, frames=rate_hz * seconds, workers=1, camera_model=model
        )
    by_camera = defaultdict(list)
    for picture in dataset.pictures:
        by_camera[picture.unit, picture.camera].append(picture.read())
    return [by_camera[key] for key in sorted(by_camera)]


def clear_vehicles(frame: polecast.CameraFrame) -> np.ndarray:
    """Return the rows of the vehicles that are large enough and mostly visible."""
    labels = frame.labels
    is_clear = (labels.points >= LEAST_PIXELS) & (labels.visibility >= 0.7)
    return np.flatnonzero(is_clear & np.isin(labels.class_name, VEHICLES))


def changed_pixels(video: Video) -> tuple[np.ndarray, np.ndarray]:
    """Return the (T, H, W) pixels that differ from the empty street, and where that is known.

    The empty street is each pixel's median over the frames in which no actor is near it.
    """
    is_near = np.array([ndimage.binary_dilation(frame.mask > 0, iterations=3) for frame in video])
    is_known = (~is_near).sum(axis=0) >= 3
    colours = np.array([frame.colour for frame in video], np.float32)
    empty = np.nanmedian(np.where((is_near & is_known)[..., None], np.nan, colours), axis=0)
    return np.abs(colours - empty).max(axis=3) > CHANGED_LEVELS, is_known


def outline_ious(video: Video, rendered: Video) -> np.ndarray:
    """Compare each vehicle's mask with the changed pixels around it, whose holes are filled.

    Other actors and the rendered shadows count for nothing. Of the (N, 3) result, the second column
    takes the picture from the other half of the video, which shows what chance gives. The third
    counts shadows as errors.
    """
    (changed, is_known), ious = changed_pixels(video), []
    is_shadow = changed_pixels(rendered)[0]
    for k, frame in enumerate(video):
        for row in clear_vehicles(frame):
            own = frame.mask == row + 1
            if is_known[own].mean() < 0.9:  # it hardly moves, so its street is never seen
                continue
            around = ndimage.maximum_filter(own, 2 * round(np.sqrt(own.sum()) / 2) + 1)
            counted = is_known & (own | (around & (frame.mask == 0)))
            unshaded, other = counted & (own | ~is_shadow[k]), changed[k - len(video) // 2]
            for picture, where in (changed[k], unshaded), (other, unshaded), (changed[k], counted):
                found = ndimage.binary_fill_holes(picture & around)
                ious.append((found & own)[where].sum() / (found | own)[where].sum())
    return np.reshape(ious, (-1, 3))


def view_errors(a: polecast.CameraFrame, b: polecast.CameraFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the colour differences of what both cameras see: on the street, and on actors."""
    rows, columns = np.nonzero(np.isfinite(a.depth_m))
    rays = a.lens.unproject(np.column_stack([columns, rows]))
    b_from_a = np.linalg.inv(b.world_from_sensor) @ a.world_from_sensor
    points_m = rays / rays[:, 2:] * a.depth_m[rows, columns, None] @ b_from_a[:3, :3].T
    points_m += b_from_a[:3, 3]
    pixels = b.lens.project(points_m).round()
    inside = np.flatnonzero(((pixels >= 0) & (pixels < b.lens.size)).all(axis=1))
    u, v = pixels[inside].astype(int).T
    is_seen = np.abs(b.depth_m[v, u] / points_m[inside, 2] - 1) < 0.03
    here = rows[inside], columns[inside]
    errors = np.abs(a.colour[here].astype(float) - b.colour[v, u]).mean(axis=1)
    return errors[is_seen & (a.mask[here] == 0)], errors[is_seen & (a.mask[here] > 0)]


def colour_changes(video: Video, step: int) -> list[float]:
    """Return how far each moving vehicle's mean colour changes in `step` frames."""
    seen = [
        {
            frame.labels.id[row]: (
                frame.colour[frame.mask == row + 1].mean(axis=0),
                frame.labels.centre_m[row],
            )
            for row in clear_vehicles(frame)
        }
        for frame in video
    ]
    return [
        np.abs(now[track][0] - later[track][0]).mean()
        for now, later in zip(seen, seen[step:], strict=False)
        for track in now.keys() & later.keys()
        if np.linalg.norm(now[track][1] - later[track][1]) > 1
    ]


def colour_spread(videos: list[Video]) -> float:
    """Return how far two vehicles' mean colours usually differ. All grey would look steady too."""
    colours = np.array(
        [
            frame.colour[frame.mask == row + 1].mean(axis=0)
            for frame in itertools.chain(*videos)
            for row in clear_vehicles(frame)
        ]
    )
    return np.abs(colours - np.random.default_rng(0).permutation(colours)).mean()


def report(name: str, runs: list[list[Video]], rendered: list[list[Video]], rate_hz: int) -> None:
    every = list(itertools.chain(*runs))
    ious, chance, strict = np.vstack(list(map(outline_ious, every, itertools.chain(*rendered)))).T
    changes = np.concatenate([colour_changes(video, rate_hz // 2) for video in every])
    pairs = [
        view_errors(*frames)
        for left, right in zip(every[::2], every[1::2], strict=True)
        for frames in zip(left, right, strict=True)
    ]
    street, actors = (np.concatenate(part).mean() for part in zip(*pairs, strict=True))
    print(
        f"{name}, {rate_hz} Hz\n"
        f"  outline IoU {ious.mean():.2f}; {(ious >= 0.5).mean():.0%} of {len(ious)} reach 0.5; "
        f"chance {chance.mean():.2f}; with shadows as errors {strict.mean():.2f}\n"
        f"  two views differ by {street:.1f} levels on the street, and {actors:.1f} on actors\n"
        f"  a vehicle's colour changes by {changes.mean():.1f} levels in 0.5 s ({len(changes)}); "
        f"two vehicles differ by {colour_spread(every):.1f}",
        flush=True,
    )


def draw_samples(rendered: list[list[Video]], painted: list[list[Video]], path: Path) -> None:
    """Draw four seeds where vehicles cover most: rendered, painted, and painted 0.5 s later."""
    columns = []
    for true, made in zip(rendered[:4], painted, strict=False):
        areas = [[f.labels.points[clear_vehicles(f)].sum() for f in video[:-1]] for video in true]
        c, k = np.unravel_index(np.argmax(areas), np.shape(areas))
        columns.append(np.vstack([f.colour for f in (true[c][k], made[c][k], made[c][k + 1])]))
    Image.fromarray(np.hstack(columns)).save(path, quality=90)


def busy_seeds(folder: Path, first: int, count: int, seconds: int) -> list[int]:
    """Return the first seeds whose rendered pictures show enough moving vehicles."""

    def is_busy(seed: int) -> bool:
        run = videos(folder, seed, 2, seconds)
        return sum(len(outline_ious(video, video)) for video in run) >= LEAST_SIGHTINGS

    return list(itertools.islice(filter(is_busy, itertools.count(first)), count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--model", type=Path, help="a trained model, in place of training one")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--seconds", type=int, default=8)
    args = parser.parse_args()
    model = args.model or polecast.train_camera(
        camera_rigs.training_sets(args.out / "training"), args.out / "model"
    )
    seeds = busy_seeds(args.out, FIRST_SEED, args.seeds, args.seconds)

    def measure(name: str, rate_hz: int, count: int, model: Path | None, **parts: bool) -> tuple:
        rendered, runs = (
            [videos(args.out, seed, rate_hz, args.seconds, one, **keys) for seed in seeds[:count]]
            for one, keys in ((None, {}), (model, parts))
        )
        report(f"{name}, seeds {seeds[:count]}", runs, rendered, rate_hz)
        return rendered, runs

    measure("Rendered", 2, args.seeds, None)
    draw_samples(*measure("Painted", 2, args.seeds, model), args.out / "samples.jpg")
    measure("No camera modelling across views", 2, args.seeds, model, uses_cross_view=False)
    measure("No identity features", 2, args.seeds, model, uses_identity=False)
    for rate_hz in (2, 10):
        measure("Painted", rate_hz, 2, model)


if __name__ == "__main__":
    main()
