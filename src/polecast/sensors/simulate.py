"""A scenario as a stream of frames."""

from collections.abc import Iterator

from polecast.core.frame import Frame
from polecast.core.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.schema import Scenario
from polecast.scenarios.world import build_world
from polecast.sensors.lidar import Stage


class Simulation:
    """A built world with its sensors, whose frames can be played any number of times."""

    def __init__(self, scenario: Scenario, frames: int | None, progress: Progress) -> None:
        self._count = scenario.frame_count(frames)
        self._world = build_world(scenario, self._count, progress)
        self._scanners = Stage(scenario, self._world.site.mesh).scanners()

    def __len__(self) -> int:
        return self._count * len(self._scanners)

    def __iter__(self) -> Iterator[Frame]:
        for index in range(self._count):
            actors = self._world.actors_in_frame(index)
            for scanner in self._scanners:
                yield scanner.scan(actors, index)


def simulate(
    scenario: ScenarioSource, *, frames: int | None = None, progress: Progress = silent
) -> Iterator[Frame]:
    """The frames that `generate` would write, in order of stamp and then sensor, without files.

    `frames` is the number for each sensor; by default, the scenario's whole duration.
    """
    return iter(Simulation(load_scenario(scenario), frames, progress))
