"""How `crossval` trains each of its models, and chooses that model's score thresholds."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.reader import Dataset
from polecast.datasets.splits import split
from polecast.learning.thresholds import tuned_thresholds
from polecast.learning.train import train
from polecast.perception.config import ModelConfig, model_folder, read_finished_config
from polecast.perception.detector import Detector
from polecast.perception.fitting import OtherModelError, remove_model
from polecast.perception.metrics import MatchingRules
from polecast.perception.waiting import has_independent_frames
from polecast.scenarios.schema import Scenario


@dataclass(frozen=True, eq=False)
class Recipe:
    """The settings that all models share. The fields are arguments of `crossval`."""

    classes: Sequence[str]
    rules: MatchingRules
    preset: str
    init: str | os.PathLike[str] | None
    rehearse: Scenario | None
    steps: int
    device: str
    overwrite: bool

    def __post_init__(self) -> None:
        if self.start is None:
            return
        detected = [members[0] for members in self.start.classes.values()]
        for name, members in self.rules.groups.items():
            if not set(members) & set(detected):
                raise PolecastError(
                    f"--classes has {name}, but the model of --init detects only "
                    f"{', '.join(detected)}. Give groups that hold those, or leave out --init."
                )

    @functools.cached_property
    def start(self) -> ModelConfig | None:
        """The configuration of the model that is fine-tuned."""
        return None if self.init is None else read_finished_config(model_folder(self.init))

    def trained(
        self, datasets: Sequence[Dataset], folder: Path, seed: int, progress: Progress
    ) -> Detector:
        """Train a model, or resume or reuse the one that is in the folder."""
        train_model = functools.partial(
            train,
            [*datasets, self.rehearse] if self.rehearse else datasets,
            folder,
            # Other classes would start a fine-tuned model's last layers anew.
            classes=None if self.start else self.classes,
            preset=self.preset,
            init=self.init,
            steps=self.steps,
            range_m=self.rules.range_m,
            seed=seed,
            device=self.device,
            progress=progress,
        )
        try:
            train_model()
        except OtherModelError:
            if not self.overwrite:
                raise
            remove_model(folder)
            train_model()
        return Detector.load(folder, self.device)

    def thresholds(self, detector: Detector, datasets: Sequence[Dataset]) -> np.ndarray:
        """Return a threshold for each scored group, from the frames that training held out."""
        rules = self.rules
        if self.start is None and rules == MatchingRules(rules.groups, range_m=rules.range_m):
            return np.array(detector.config.thresholds)  # `train` tuned them for these rules
        if self.start and self.start.preset.is_sparse:
            # Nobody waits in independent frames, so their history gives every road user away.
            # Thresholds from them would be too high for a real road.
            datasets = [one for one in datasets if not has_independent_frames(one)]
            if not datasets:
                return thresholds_by_group(self.start, rules)
        held_out = [LevelledDataset(split(one)["val"]) for one in datasets]
        return np.array(tuned_thresholds(detector, held_out, rules))

    def describe(self) -> str:
        """Return the sentences on training for the report."""
        origin = f"the {self.preset} preset, trained"
        if self.start:
            origin = f"'{self.init}' with its own classes, fine-tuned"
        sentences = [
            f"Each new model is {origin} for {self.steps:,} steps on four fifths of its training "
            "part, with thresholds tuned on the rest."
        ]
        if self.start and self.start.preset.is_sparse:
            sentences.append(
                "Frames that are independent samples, as a digital twin's are, tune no thresholds, "
                "so a model that learns from them alone keeps those that it started with."
            )
        if self.rehearse:
            sentences.append("Each also learns from the scenario of --rehearse.")
        sentences.append("Training draws equally from each of its sources.")
        return " ".join(sentences)


def thresholds_by_group(config: ModelConfig, rules: MatchingRules) -> np.ndarray:
    """Return a model's thresholds for other groups: the lowest among each group's classes."""
    detected = [members[0] for members in config.classes.values()]
    known = dict(zip(detected, config.thresholds or (), strict=True))
    return np.array(
        [min(known.get(name, 1.0) for name in members) for members in rules.groups.values()]
    )
