"""A scenario as a source of training crops. New sites replace old ones as training goes on."""

from concurrent.futures import Future

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.running.workers import Workers
from polecast.datasets.levelling import LevelFrame
from polecast.learning.randomisation import FlatFrame, site_frames
from polecast.perception.config import ModelConfig
from polecast.perception.crops import FramePool, TrainingFrame
from polecast.perception.inference import BaseDetector
from polecast.perception.metrics import Matches, MatchingRules, match
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream_key

STEPS_A_SITE = 100
_SITES_AT_ONCE = 12
_TUNING_SITES = 8
_TUNING_STRIDE = 5
_EVERYWHERE = LevelFrame(np.eye(4))


class ScenarioCrops:
    """Which sites a step draws from depends only on its number, so a resumed run draws the same.

    `workers`, if given, simulate the next sites while this process learns.
    """

    def __init__(
        self,
        scenario: Scenario,
        config: ModelConfig,
        seed: int,
        steps: int,
        workers: Workers | None = None,
    ) -> None:
        self._scenario, self._config, self._seed, self._workers = scenario, config, seed, workers
        self._sites = -(-steps // STEPS_A_SITE)
        self._coming: dict[int, Future[list[FlatFrame]]] = {}
        self._frames: dict[int, list[TrainingFrame]] = {}
        self._pool: tuple[int, FramePool] | None = None

    def _arguments(self, purpose: str, number: int) -> tuple[Scenario, int, ModelConfig]:
        seed = stream_key(self._seed, purpose, number) % 2**31
        return self._scenario, seed, self._config

    def _site(self, number: int) -> list[TrainingFrame]:
        if number in self._frames:
            return self._frames[number]
        for later in range(number + 1, min(number + 3, self._sites)):
            if self._workers and later not in self._coming:
                self._coming[later] = self._workers.submit(
                    site_frames, *self._arguments("training", later)
                )
        coming = self._coming.pop(number, None)
        frames = coming.result() if coming else site_frames(*self._arguments("training", number))
        return [
            TrainingFrame.create(one.labels, one.points.view, _EVERYWHERE, self._config)
            for one in frames
        ]

    def pool(self, step: int) -> FramePool:
        """Return the frames for a step of training: those of the newest sites."""
        newest = step // STEPS_A_SITE
        if self._pool is None or self._pool[0] != newest:
            numbers = range(max(newest - _SITES_AT_ONCE + 1, 0), newest + 1)
            self._frames = {number: self._site(number) for number in numbers}
            frames = [frame for site in self._frames.values() for frame in site]
            if not any((frame.group >= 0).any() for frame in frames):
                raise PolecastError(
                    f"the scenario's LiDARs see no {', '.join(self._config.classes)}. Check "
                    "--classes, the traffic and the mounts."
                )
            self._pool = newest, FramePool(frames, self._config, is_simulated=True)
        return self._pool[1]

    def held_out_matches(self, detector: BaseDetector, rules: MatchingRules) -> Matches:
        """The detector's candidates against the labels, on sites that it has not learnt from."""
        parts = []
        for number in range(min(_TUNING_SITES, self._sites)):
            for frame in site_frames(*self._arguments("tuning", number))[::_TUNING_STRIDE]:
                labels = self._config.preset.as_learnt(frame.labels)
                parts.append(
                    match(0, labels, detector.final_candidates(frame.points), _EVERYWHERE, rules)
                )
        return Matches.concatenate(parts)
