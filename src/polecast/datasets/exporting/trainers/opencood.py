"""OpenCOOD and its fork V2X-Real: the labels that each keeps, and a script that configures both."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert
from polecast.datasets.exporting.consumer import (
    OUTSIDE_RANGE,
    TRAINED_SPLITS,
    Consumer,
    fitted_range_m,
    in_range,
    split_notes,
)
from polecast.datasets.exporting.sample import Sample, write_text

_LEAST_RANGE_M = (-51.2, -51.2, -3, 51.2, 51.2, 1)
_SCRIPT_NAME = "opencood_config.py"
_SCRIPT = '''"""Write opencood.yaml here: OpenCOOD's or V2X-Real's config, set to this data."""

from pathlib import Path

import yaml

root = Path(__file__).resolve().parent
stock = Path("opencood/hypes_yaml/point_pillar_intermediate_fusion.yaml")
config = yaml.safe_load(stock.read_text())
config.update(root_dir=str(root / "train"), validate_dir=str(root / "validate"))
config["train_params"]["max_cav"] = {agents}
config["postprocess"]["max_num"] = max(config["postprocess"]["max_num"], {objects})
# The model and the anchors share these two lists, so they are changed in place.
config["preprocess"]["cav_lidar_range"][:] = {range_m}
config["preprocess"]["args"]["voxel_size"][2] = {height_m}
(root / "opencood.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
'''


@dataclass(frozen=True)
class _Fork:
    """The limits that are written into a trainer's code, where no config reaches them."""

    name: str
    link_range_m: float  # an agent that is further from the ego is ignored
    val_range_m: tuple[float, ...]
    fewest_corners: int  # that a box must have in the range
    notes: tuple[str, ...] = ()


_FORKS = (
    _Fork("OpenCOOD", 70, (-140, -40, -3, 140, 40, 1), 8),
    _Fork(
        "V2X-Real",
        50,
        (-100, -40, -15, 100, 40, 15),
        2,
        ("It trains with a random agent as the ego, so the number varies.",),
    ),
)


class InstantTally:
    """Each instant's objects, once each, as the ego sees them."""

    def __init__(self) -> None:
        self._corners_m: list[np.ndarray] = [np.empty((0, 8, 3), np.float32)]
        self._link_m: list[float] = []  # from the ego to the nearest agent that labels the object
        self._in_val: list[bool] = []
        self._frames: Counter[str] = Counter()
        self._most_agents = self._most_objects = 0

    def add(self, agents: Sequence[Sample], classes: Sequence[str]) -> None:
        """Count an instant, whose first agent is the ego."""
        if (split := agents[0].split) not in TRAINED_SPLITS:
            return
        ego_from_world = invert(agents[0].frame.world_from_sensor)
        poses = [ego_from_world @ agent.frame.world_from_sensor for agent in agents]
        links_m = [float(np.hypot(*pose[:2, 3])) for pose in poses]
        seen: set[str] = set()
        for k in np.argsort(links_m, kind="stable"):
            keys = agents[k].track_keys()
            is_new = np.array([key not in seen for key in keys], dtype=bool)
            boxes: Boxes = agents[k].labels[is_new & np.isin(agents[k].labels.class_name, classes)]
            self._corners_m.append(boxes.transformed(poses[k]).corners_m().astype(np.float32))
            self._link_m += [links_m[k]] * len(boxes)
            self._in_val += [split == "val"] * len(boxes)
            seen.update(keys)
        self._frames[split] += 1
        self._most_agents = max(self._most_agents, len(agents))
        self._most_objects = max(self._most_objects, len(seen))

    def prepare(self, root: Path) -> list[Consumer]:
        """Write the script, with a range that holds tall vehicles and the crossing road."""
        corners_m, link_m = np.concatenate(self._corners_m), np.array(self._link_m)
        is_linked = link_m <= max(fork.link_range_m for fork in _FORKS)
        range_m = fitted_range_m(corners_m[is_linked].reshape(-1, 3), _LEAST_RANGE_M)
        script = _SCRIPT.format(
            agents=self._most_agents,
            objects=self._most_objects,
            range_m=range_m,
            height_m=range_m[5] - range_m[2],
        )
        write_text(root / _SCRIPT_NAME, script)
        commands = [
            f"python {{out}}/{_SCRIPT_NAME}",
            "PYTHONPATH=. python opencood/tools/train.py --hypes_yaml {out}/opencood.yaml",
        ]
        consumers, in_val = [], np.array(self._in_val, dtype=bool)
        for fork in _FORKS:
            inside = np.where(
                in_val[:, None], in_range(corners_m, fork.val_range_m), in_range(corners_m, range_m)
            )
            is_linked = link_m <= fork.link_range_m
            is_outside = is_linked & (inside.sum(axis=1) < fork.fewest_corners)
            far = f"that only agents over {fork.link_range_m:g} m from the ego see"
            lost = {
                far: int((~is_linked).sum()),
                OUTSIDE_RANGE: int((is_outside & ~in_val).sum()),
                "outside the range that its code fixes for val": int((is_outside & in_val).sum()),
            }
            notes = ["An object counts once in each instant.", *fork.notes]
            notes += split_notes(self._frames)
            kept = len(link_m) - sum(lost.values())
            consumers.append(Consumer(fork.name, kept, lost, commands, notes))
        return consumers
