"""A scenario as a stream of frames."""

from collections.abc import Iterator

from polecast.core.frame import Frame
from polecast.core.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.world import build_world
from polecast.sensors.lidar import Stage


def simulate(
    scenario: ScenarioSource, *, frames: int | None = None, progress: Progress = silent
) -> Iterator[Frame]:
    """The frames that `generate` would write, in order of stamp and then sensor, without files.

    `frames` is the number for each sensor; by default, the scenario's whole duration.
    """
    scenario = load_scenario(scenario)
    count = scenario.frame_count(frames)
    world = build_world(scenario, count, progress)
    scanners = Stage(scenario, world.site.mesh).scanners()

    def stream() -> Iterator[Frame]:
        for index in range(count):
            actors = world.actors_in_frame(index)
            for scanner in scanners:
                yield scanner.scan(actors, index)

    return stream()
