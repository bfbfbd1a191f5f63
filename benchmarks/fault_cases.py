"""The commands that `faults.py` disturbs, each in its smallest form, and the inputs for them."""

import json
import shlex
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import typer
import yaml

import polecast
from polecast.cli import app

# These print to the terminal or send over the network, and write no file of the user's.
READ_ONLY = {"check", "evaluate", "serve"}
_COMMAND = typer.main.get_command(app)


@dataclass(frozen=True)
class Case:
    """A command line. It runs in a folder of its own, beside the inputs in `../in`."""

    line: str
    before: str = ""  # a command line that makes the old output, for this one to replace
    is_slow: bool = False  # a slow case gets few trials
    in_tests: bool = True  # whether `--quick` has it
    function: Callable[[], object] | None = None  # what runs in place of the line

    @property
    def command(self) -> str:
        return self.line.split()[0]

    @property
    def is_page(self) -> bool:
        return self.function is _save_from_page

    def run(self) -> None:
        self.function() if self.function else run_line(self.line)


def run_line(line: str) -> None:
    _COMMAND(shlex.split(line), prog_name="polecast", standalone_mode=False)


def _save_from_page() -> None:
    """Do what the calibration page does when Save is pressed."""
    client = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def press_save(url: str) -> None:
        boxes = json.load(client.open(f"{url}scene"))["pictures"][0]
        keypoints = [
            [0, b, c, box["corners"][c][0] + 2, box["corners"][c][1]]
            for b, box in enumerate(boxes)
            for c in ((0, 3, 5, 6) if box else ())
        ]
        try:
            client.open(f"{url}save", json.dumps(keypoints).encode()).read()
        except urllib.error.HTTPError as error:
            raise polecast.PolecastError(json.load(error)["error"]) from None

    polecast.calibrate_in_browser(
        "out", "camera.json", apply=True, overwrite=True, on_ready=press_save
    )


def _coop_with_a_stopped_clock() -> None:
    """`coop` reports how long its steps took, which would differ from run to run."""
    with mock.patch("time.perf_counter", return_value=0.0):
        run_line(_COOP)


_COOP = "coop ../in/lidars --model ../in/model -o out --fusion none,late --delays '' --frames 5"
_TRAINING = "-o out --steps 1 --range 15"
_GENERATE = "generate ../in/camera.yaml -o out --frames 2"
_CALIBRATE = "calibrate ../in/camera.json --keypoints ../in/keypoints.csv -o camera.json"
_STUDY = "../in/lidars.yaml -o out --frames 2 --radius 15 --workers 1"
_FORMATS = ("kitti", "openpcdet", "openlabel", "tumtraf", "opv2v", "nuscenes", "sustechpoints")
_VIEW = "view ../in/lidars -o a.png"
_DRIVE = "drive ../in/lidars.yaml --write-sensors out"
# The cases that load large libraries come last, since those make every later fork slower.
CASES = {
    "init": Case("init crossroads -o new/scenario.yaml"),
    "generate": Case(_GENERATE),
    "generate longer": Case(_GENERATE, f"{_GENERATE} --frames 1", in_tests=False),
    "generate --overwrite": Case(
        f"{_GENERATE} --overwrite", "generate ../in/lidars.yaml -o out --frames 3"
    ),
    "record --bag": Case("record --bag ../in/camera.mcap -o out"),
    "drive": Case(_DRIVE),
    "drive --overwrite": Case(
        f"{_DRIVE} --overwrite", f"{_DRIVE} --set units.*.sensors.0.height_m=9"
    ),
    "import": Case("import ../in/dair -o out"),
    "export": Case("export ../in/camera --format dair-v2x -o out"),
    "export coco": Case("export ../in/camera --format coco -o out", in_tests=False),
    "export mcap": Case("export ../in/camera --format mcap -o out.mcap"),
    **{
        f"export {name}": Case(f"export ../in/camera --format {name} -o out", in_tests=False)
        for name in _FORMATS
    },
    "export --merge --split": Case(
        "export ../in/lidars --format openlabel --merge all --split 1:1 --gap 0 --frames 4 -o out",
        in_tests=False,
    ),
    "calibrate": Case(_CALIBRATE, in_tests=False),
    "calibrate in place": Case(
        "calibrate camera.json --keypoints ../in/other.csv -o camera.json --overwrite", _CALIBRATE
    ),
    "calibrate page": Case(
        "calibrate out -o camera.json --apply --overwrite",
        f"{_GENERATE} --set units.0.sensors.1.width=480 --set units.0.sensors.1.height=270",
        function=_save_from_page,
    ),
    "augment": Case("augment ../in/camera -o out --objects 1:1 --road 5,-9,25,9 --frames 2"),
    "twin": Case("twin ../in/lidars --sensor north -o out"),
    "view": Case(f"{_VIEW} --frame 1 --overwrite", _VIEW, is_slow=True),
    "view scenario": Case("view ../in/lidars.yaml -o plan.html", is_slow=True, in_tests=False),
    "detect": Case("detect pretrained ../in/camera -o out --frames 2"),
    "label": Case("label ../in/camera -o out --frames 1", is_slow=True),
    "place": Case(f"place {_STUDY} --units 1 --pole 3,3 --height 5 --pitch 0", is_slow=True),
    "sweep": Case(f"sweep {_STUDY} --height 5", is_slow=True),
    "train": Case(f"train ../in/lidars {_TRAINING} --classes car", is_slow=True, in_tests=False),
    "train-camera": Case(
        "train-camera ../in/camera -o out --steps 1", is_slow=True, in_tests=False
    ),
    "coop": Case(_COOP, is_slow=True, in_tests=False, function=_coop_with_a_stopped_clock),
    "crossval": Case(
        f"crossval --real ../in/real --sim ../in/sim {_TRAINING}", is_slow=True, in_tests=False
    ),
}


def _scenario(units: dict[str, list[float]], shift_m: float = 0.0, speed_mps: float = 3.0) -> dict:
    beams = {"elevations_deg": list(range(-40, -8, 4)), "azimuth_step_deg": 3, "height_m": 6}
    actors = [
        {"class": "car", "shape": "box", "position_m": [x + shift_m, y], "speed_mps": speed_mps}
        for x, y in [(9, 3), (11, -3), (17, 0)]
    ]
    return {
        "site": {"layout": "flat"},
        "actors": actors,
        "units": [
            {"name": name, "position_m": position_m, "sensors": [dict(beams)]}
            for name, position_m in units.items()
        ],
    }


def make_inputs(folder: Path, commands: set[str]) -> None:
    """Write the small inputs that these commands read."""
    folder.mkdir()
    lidars, camera = _scenario({"north": [0, 0], "south": [20, 8]}), _scenario({"pole": [0, 0]})
    camera["units"][0]["sensors"].append(
        {"type": "camera", "height_m": 6, "pitch_deg": 25, "width": 64, "height": 48}
    )
    for name, scenario, frames in (("lidars", lidars, 15), ("camera", camera, 3)):
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(scenario))
        polecast.generate(scenario, folder / name, frames=frames, workers=1)
    polecast.export_dataset(folder / "camera", folder / "dair", format="dair-v2x", gap_s=0)
    polecast.export_dataset(folder / "camera", folder / "camera.mcap", format="mcap", gap_s=0)

    K = np.array([[500, 0, 320], [0, 500, 240], [0, 0, 1]])
    lens = {"width": 640, "height": 480, "K": K.tolist(), "world_from_camera": np.eye(4).tolist()}
    (folder / "camera.json").write_text(json.dumps(lens))
    xyz_m = np.random.default_rng(0).uniform((-4, -3, 10), (4, 3, 20), (8, 3))
    for name, shift_m in (("keypoints", 0.1), ("other", 0.2)):
        pixels = (xyz_m + shift_m) @ K.T
        rows = np.column_stack([xyz_m, pixels[:, :2] / pixels[:, 2:]])
        np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header="x,y,z,u,v", comments="")

    if "crossval" in commands:
        for name, y_m in (("real", 0), ("sim", 2)):  # fast cars, so that no two frames are alike
            scenario = _scenario({"north": [0, y_m]}, shift_m=-20, speed_mps=14)
            polecast.generate(scenario, folder / name, frames=15, workers=1)
    if "coop" in commands:
        options = {"classes": ["car"], "sharing": True, "steps": 1, "range_m": 15}
        polecast.train(folder / "lidars", folder / "model", **options)
