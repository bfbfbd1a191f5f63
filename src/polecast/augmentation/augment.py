"""Inserts the same road users, at the same place, into every cloud and image of an instant."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.augmentation import estimators
from polecast.augmentation.clouds import insert_into_cloud
from polecast.augmentation.effects import Effect, find_effects
from polecast.augmentation.inserted_actors import InsertedActors, insertion_scenario
from polecast.augmentation.lighting import find_lighting, sun_at
from polecast.augmentation.photos import PhotoCompositor
from polecast.augmentation.recorded_site import RecordedSite
from polecast.augmentation.sun import Sun
from polecast.core.errors import PolecastError
from polecast.core.names import as_list
from polecast.core.running.progress import Progress, silent
from polecast.datasets import writer
from polecast.datasets.checks.leaks import cloud_digest
from polecast.datasets.images import read_notes
from polecast.datasets.merging import instants
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, open_dataset
from polecast.scenarios.actors import Actors
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.sensors.camera.looks import LookBook
from polecast.sensors.foreground import ShapeCasters
from polecast.twin.traffic import road_outline

log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]


def augment(
    dataset: DatasetSource,
    out: PathLike,
    *,
    objects: tuple[int, int] | None = None,
    road_m: Sequence[Sequence[float]] | None = None,
    trajectories: PathLike | None = None,
    sun_deg: tuple[float, float] | None = None,
    overrides: Mapping[str, Any] | None = None,
    masks: PathLike | None = None,
    depths: PathLike | None = None,
    mask_model: PathLike | None = None,
    depth_model: PathLike | None = None,
    effects: Sequence[str | Effect] = (),
    seed: int = 0,
    progress: Progress = silent,
) -> Dataset:
    """Copy a labelled dataset with simulated road users inserted, for data augmentation.

    Positions and azimuths are in the level frame under the fixed LiDAR with the most frames.

    Args:
        dataset: A `Dataset` or the folder of one. It must have labelled point clouds.
        out: The new folder for the augmented dataset.
        objects: The minimum and maximum number of objects to place in each instant. The default
            is 3 to 8, or none if there are trajectories or scripted actors.
        road_m: The road's outline, or two opposite corners, as x, y pairs in metres. By default
            objects are placed along the lanes that the labels show.
        trajectories: A replay file of objects to insert, timed from the start of each sequence.
        sun_deg: The sun's azimuth and elevation in degrees. By default they are estimated from
            the shadows in the pictures, and the sky is overcast if there are none. What was found
            is stored in the new dataset's `manifest.origin["augment"]["light"]`.
        overrides: Dotted keys and values that set a scenario's `shapes`, `actors` and `traffic`.
            `weather.sunshine` set to False makes the sky overcast.
        masks: A folder with a foreground mask for each image, as `.png` or `.npy`.
        depths: A folder with a relative depth map for each image, as `.png` or `.npy`.
        mask_model: The folder of a Segment Anything model, in place of `masks`.
        depth_model: The folder of a Depth Anything model, in place of `depths`.
        effects: Effects to apply to the images, in order. Each is a name such as `fog=80`, or a
            function that takes a `CameraFrame` and a random generator and returns new colours.
        seed: The seed of all random choices.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        The augmented dataset.

    Raises:
        PolecastError: The dataset has no labels or no known road, `out` is in use, or an option
            or one of the given files is invalid.
    """
    dataset, root = as_dataset(dataset), Path(out)
    if not any(dataset.labels(k) is not None for k in range(len(dataset))):
        raise PolecastError(
            f"{dataset.root} has no labelled clouds, so there are no labels to extend."
        )
    if (masks and mask_model) or (depths and depth_model):
        raise PolecastError("give masks or depths either as files or by a model, and not both.")
    writer.require_room(root, "augment", [dataset.root])
    scenario, site = (
        insertion_scenario(objects, trajectories, sun_deg, overrides, seed),
        RecordedSite(dataset),
    )
    sequences, stamps_ns = dataset.sequence_numbers(), dataset.stamps_ns
    times_s = (stamps_ns - stamps_ns[np.searchsorted(sequences, sequences)]) / 1e9  # in a sequence
    inserted = InsertedActors(scenario, site, road_outline(road_m), times_s.max())
    shapes = ShapeCasters(ShapeLibrary(scenario))
    compositor = PhotoCompositor(
        shapes,
        LookBook(shapes.cache),
        site.ground,
        _estimator(masks, mask_model, estimators.segment_anything, is_mask=True),
        _estimator(depths, depth_model, estimators.depth_anything, is_mask=False),
        find_effects(as_list(effects)),
    )

    weather = scenario.weather
    given: Sun | bool = weather.sunshine
    if given and weather.model_fields_set & {"sun_azimuth_deg", "sun_elevation_deg"}:
        given = Sun(weather.sun_azimuth_deg, weather.sun_elevation_deg)
    lighting = find_lighting(dataset, site, shapes, given, progress)
    settings = {"seed": seed, "light": [one.to_data() for one in lighting]}

    table = instants(dataset)
    painted: dict[Path, Path] = {}
    with writer.claim(root, "augment"):
        writer.write_manifest(root, dataset.derived_manifest("augment", settings))
        for number, row in enumerate(table):
            progress("Instants", number, len(table))
            indices = [int(k) for k in row if k >= 0 and dataset.labels(int(k)) is not None]
            if not indices:
                continue
            frames, rng = [dataset[k] for k in indices], stream(seed, "augment", number)
            site_from_world = site.from_world(frames[0].stamp_ns)
            instant = site.instant(frames, site_from_world)
            actors = inserted.at(number, times_s[indices[0]], instant, rng)

            for index, frame in zip(indices, frames, strict=True):
                # The digest lets `crossval` trace a digital twin back to the original frames.
                notes = {"augmented_from": cloud_digest(frame.xyz_m).hex(), **dataset.notes(index)}
                notes["images"] = {}
                for image in dataset.images(index):
                    if image.path not in painted:
                        names = [image.path.stem, Path(notes.get("source", image.path)).stem]
                        pose = site.from_camera(image, site_from_world)
                        at_exposure = _extrapolated(
                            actors, (image.stamp_ns - frames[0].stamp_ns) / 1e9
                        )
                        sun = sun_at(lighting, frame.stamp_ns)
                        photo = replace(compositor, sun=sun).insert(
                            image.read(), names, pose, instant, at_exposure, rng
                        )
                        image_notes = read_notes(image.path.with_suffix(".json"))
                        painted[image.path] = writer.write_image(
                            root, photo, image_notes, image.path.suffix
                        )
                    if image.unit == frame.unit:
                        notes["images"][image.camera] = painted[image.path].name
                sensor_from_site = np.linalg.inv(site.from_sensor(frame, site_from_world))
                seen = replace(actors, boxes=actors.boxes.transformed(sensor_from_site))
                frame = insert_into_cloud(frame, site.lidar(frame), seen, shapes, rng)
                writer.write_frame(root, frame, notes)
        progress("Instants", len(table), len(table))
    result = open_dataset(root)
    for count, what in (
        (len(dataset) - len(result), "unlabelled clouds"),
        (len(dataset.pictures) - len(result.pictures), "pictures that go with no labelled cloud"),
        (inserted.collisions, "sightings of scripted objects that would collide with real ones"),
    ):
        if count > 0:
            log.warning("left out %d %s.", count, what)
    return result


def _extrapolated(actors: Actors, seconds: float) -> Actors:
    centre_m = actors.boxes.centre_m + np.nan_to_num(actors.boxes.velocity_mps) * seconds
    return replace(actors, boxes=replace(actors.boxes, centre_m=centre_m))


def _estimator(
    files: PathLike | None,
    model: PathLike | None,
    load: Callable[[Path], estimators.Estimator],
    *,
    is_mask: bool,
) -> estimators.Estimator | None:
    if files:
        return estimators.from_files(Path(files), is_mask=is_mask)
    return load(Path(model)) if model else None
