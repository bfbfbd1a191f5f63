"""`augment`: the same road users, at the same place, in every cloud and picture of an instant."""

import logging
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.overlap import overlapping, upright
from polecast.core.progress import Progress, silent
from polecast.datasets import writer
from polecast.datasets.images import read_notes
from polecast.datasets.merging import instants
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, open_dataset
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import load_scenario
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.traffic.placer import IDS_A_FRAME
from polecast.scenarios.world import build_world
from polecast.sensors.camera.shading import daylight
from polecast.sensors.foreground import ShapeCasters
from polecast.twin.insertion import estimators
from polecast.twin.insertion.clouds import insert_into_cloud
from polecast.twin.insertion.effects import Effect, find_effects
from polecast.twin.insertion.photos import Retoucher
from polecast.twin.insertion.site import Obstacles, Site
from polecast.twin.traffic import road_outline

log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]
_MIX = {"hatchback": 5, "saloon": 6, "suv": 5, "jeep": 1, "van": 2, "box-truck": 1, "bus": 0.5}
_FIRST_ID = 1_000_000_000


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
    """Copy a labelled dataset into the new folder `out`, with road users inserted.

    `objects` is the least and most to place in each instant: by default 3 to 8, or none if there
    are `trajectories`. `sun_deg` is an azimuth and an elevation. `overrides` sets a scenario's
    `shapes`, `actors` and `traffic`. An effect is a name, or a function of a `CameraFrame` and a
    random generator that gives new colours.
    """
    dataset, root = as_dataset(dataset), Path(out)
    if not any(dataset.labels(k) is not None for k in range(len(dataset))):
        raise PolecastError(
            f"{dataset.root} has no labelled clouds, so there are no labels to extend."
        )
    if (masks and mask_model) or (depths and depth_model):
        raise PolecastError("give masks or depths either as files or by a model, and not both.")
    writer.require_room(root)
    scenario, site = _scenario(objects, trajectories, sun_deg, overrides, seed), Site(dataset)
    placer = site.placer(scenario, road_outline(road_m)) if scenario.traffic.sampler else None
    unsampled = scenario.model_copy(
        update={"traffic": scenario.traffic.model_copy(update={"sampler": None})}
    )
    scripted = build_world(unsampled, 1)
    retoucher = Retoucher(
        ShapeCasters(ShapeLibrary(scenario)),
        site.ground,
        daylight(scenario.weather),
        estimators.from_files(Path(masks))
        if masks
        else estimators.segment_anything(Path(mask_model))
        if mask_model
        else None,
        estimators.from_files(Path(depths))
        if depths
        else estimators.depth_anything(Path(depth_model))
        if depth_model
        else None,
        find_effects(effects),
    )

    table, sequences, stamps_ns = instants(dataset), dataset.sequence_numbers(), dataset.stamps_ns
    left_out: Counter[str] = Counter()
    with writer.claim_new(root):
        writer.write_manifest(root, dataset.derived_manifest("augment", {"seed": seed}))
        for number, row in enumerate(table):
            progress("Instants", number, len(table))
            indices = [int(k) for k in row if k >= 0 and dataset.labels(int(k)) is not None]
            left_out["unlabelled clouds"] += (row >= 0).sum() - len(indices)
            if not indices:
                continue
            frames, rng = [dataset[k] for k in indices], stream(seed, "augment", number)
            site_from_world = site.from_world(frames[0].stamp_ns)
            survey = site.survey(frames, site_from_world)

            start_ns = stamps_ns[np.searchsorted(sequences, sequences[indices[0]])]
            actors, real = (
                site.stand(scripted.actors_at((frames[0].stamp_ns - start_ns) / 1e9)),
                upright(survey.boxes),
            )
            collides = np.isin(np.arange(len(actors)), overlapping(upright(actors.boxes), real)[0])
            left_out["sightings of scripted objects that would collide with real ones"] += (
                collides.sum()
            )
            actors = actors[~collides]
            if placer:
                first_id = 10**6 + number * IDS_A_FRAME % (2 * 10**9)
                there = np.vstack([real, upright(actors.boxes)])
                actors = Actors.concatenate(
                    [actors, placer.place(rng, there, first_id, Obstacles(survey))]
                )
            marks = (
                np.char.add("inserted-", [Path(shape).stem for shape in actors.shape])
                if len(actors)
                else actors.shape
            )
            actors = replace(
                actors,
                boxes=replace(actors.boxes, id=actors.boxes.id + _FIRST_ID, source_class=marks),
            )

            for index, frame in zip(indices, frames, strict=True):
                notes = dataset.notes(index)
                for image in dataset.images(index):
                    names = [
                        image.path.stem,
                        *([Path(notes["source"]).stem] if "source" in notes else []),
                    ]
                    pose = site_from_world @ image.world_from_camera
                    photo = retoucher.insert(image.read(), names, pose, survey, actors, rng)
                    path = writer.write_image(
                        root, photo, read_notes(image.path.with_suffix(".json")), image.path.suffix
                    )
                    notes.setdefault("images", {})[image.camera] = path.name
                own = actors.boxes.transformed(
                    np.linalg.inv(site_from_world @ frame.world_from_sensor)
                )
                frame = insert_into_cloud(
                    frame, site.origin_m(frame), replace(actors, boxes=own), retoucher.shapes, rng
                )
                writer.write_frame(root, frame, notes)
        progress("Instants", len(table), len(table))
    result = open_dataset(root)
    left_out["pictures that go with no labelled cloud"] = len(dataset.pictures) - len(
        result.pictures
    )
    for what, count in (+left_out).items():
        log.warning("left out %d %s.", count, what)
    return result


def _scenario(
    objects: tuple[int, int] | None,
    trajectories: PathLike | None,
    sun_deg: tuple[float, float] | None,
    overrides: Mapping[str, Any] | None,
    seed: int,
) -> Scenario:
    """The road users and the light. The recording gives the site and the sensors."""
    if sun_deg is not None and (len(sun_deg) != 2 or not math.isfinite(sum(sun_deg))):
        raise PolecastError("--sun needs an azimuth and an elevation in degrees, such as 120,35.")
    is_scripted = trajectories or any(
        key.startswith(("actors", "traffic.replay")) for key in overrides or ()
    )
    sampler = {"objects": objects or (3, 8), "choices": 2} if objects or not is_scripted else None
    weather: dict[str, Any] = {"sunshine": sun_deg is not None}
    weather |= dict(zip(("sun_azimuth_deg", "sun_elevation_deg"), sun_deg or (), strict=False))
    unit = {"name": "none", "position_m": [0, 0], "sensors": [{"model": "vlp16", "height_m": 1}]}
    traffic = {"mix": _MIX, "sampler": sampler, "replay": trajectories}
    data = {"seed": seed, "site": {"ground": False}, "traffic": traffic, "weather": weather}
    return load_scenario(data | {"units": [unit]}, overrides)
