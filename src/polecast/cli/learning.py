"""The commands `twin`, `train`, `label`, `evaluate` and `crossval`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import polecast
from polecast.cli import common
from polecast.core.names import counted
from polecast.core.optional import require

Classes = Annotated[
    str | None,
    typer.Option(
        metavar="A,B",
        help="Use these classes or groups: a class name, vehicle, cyclist, or NAME=car+van.",
    ),
]
PresetName = Annotated[
    str,
    typer.Option(
        "--preset",
        metavar="NAME",
        help="Choose the network: small, two-stage or sparse for a CPU, large for a GPU.",
    ),
]
Init = Annotated[
    Path | None,
    typer.Option(metavar="MODEL", help="Fine-tune this model: a folder, or pretrained."),
]
Steps = Annotated[int, typer.Option(metavar="N", help="Train for this many steps.")]
Range = Annotated[
    float,
    typer.Option(
        "--range", metavar="M", help="Count only objects within this many metres of the sensor."
    ),
]
Seed = Annotated[int, typer.Option(metavar="S", help="Use this random seed for training.")]
Device = Annotated[str, typer.Option(metavar="NAME", help="Run on this device: cpu or cuda.")]
Iou = Annotated[
    float,
    typer.Option(
        metavar="X",
        help="Count a detection as a true positive from this intersection over union (IoU).",
    ),
]
MinPoints = Annotated[
    int,
    typer.Option(metavar="N", min=0, help="Ignore labels with fewer LiDAR returns when scoring."),
]
Sensor = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Use only this unit or unit/sensor of the real data."),
]


def twin(
    folder: common.DatasetArgument,
    out: common.OutFolder,
    sensor: Sensor = None,
    road: Annotated[
        str | None,
        typer.Option(
            metavar="X,Y,X,Y...",
            help="Give the road's corners or outline, in metres. With no labels, it is used in "
            "place of the shipped detector.",
        ),
    ] = None,
    all_frames: Annotated[
        bool,
        typer.Option(
            "--all-frames",
            help="Use the test frames too. crossval then refuses data from this digital twin.",
        ),
    ] = False,
) -> None:
    """Build a digital twin, as a scenario, from a fixed LiDAR's recording. It needs no labels."""
    with common.show_progress() as progress:
        path = polecast.make_twin(
            folder,
            out,
            sensor=sensor,
            road_m=common.parse_pairs(road, "--road"),
            all_frames=all_frames,
            progress=progress,
        )
    print(f"Wrote {path}. Next: polecast generate {shlex.quote(str(path))} -o sim")


def train(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR|SCENARIO...",
            help="Train on these labelled datasets and scenarios, which are sampled equally. "
            "A scenario is simulated as training goes on.",
        ),
    ],
    out: common.OutFolder,
    val: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Tune the score thresholds on this validation set. Default: a fifth of the data.",
        ),
    ] = None,
    sensor: common.OneSensor = None,
    classes: Classes = None,
    preset: PresetName = "small",
    inputs: Annotated[
        str,
        typer.Option(
            metavar="WHAT",
            help="Choose the input: lidar, camera or fused. Without clouds, give camera.",
        ),
    ] = "lidar",
    image_weights: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Initialise the image backbone from this local safetensors file."
        ),
    ] = None,
    image_backbone: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Use this timm model as the image backbone. With weights, the default is "
            "efficientnet_b4.",
        ),
    ] = None,
    sharing: Annotated[
        bool,
        typer.Option(
            "--sharing", help="Also train feature sharing for cooperative perception (`coop`)."
        ),
    ] = False,
    init: Init = None,
    steps: Steps = 3000,
    range_m: Range = 100.0,
    seed: Seed = 0,
    device: Device = "cpu",
) -> None:
    """Train a 3D object detector. Run it again to resume."""
    require("torch", "train")
    with common.show_progress() as progress:
        names = classes.split(",") if classes else None
        polecast.train(
            [common.dataset_from(one, sensor) if one.is_dir() else one for one in folders],
            out,
            val=val and common.dataset_from(val, sensor),
            classes=names,
            preset=preset,
            inputs=inputs,
            image_weights=image_weights,
            image_backbone=image_backbone,
            sharing=sharing,
            init=init,
            steps=steps,
            range_m=range_m,
            seed=seed,
            device=device,
            progress=progress,
        )
    print(f"Wrote the model {out}.")


def label(
    folder: common.DatasetArgument,
    out: common.OutFolder,
    model: Annotated[
        Path,
        typer.Option(
            "--model",
            metavar="MODEL",
            help="Use this model: a folder that `train` wrote, or pretrained.",
        ),
    ] = Path("pretrained"),
    sensor: common.OneSensor = None,
    frames: common.FirstFrames = None,
    min_score: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="Keep the tracks that reach this score. Default: the model's."
        ),
    ] = None,
) -> None:
    """Label a recording with tracked 3D boxes. It needs no labels of its own."""
    with common.show_progress() as progress:
        labelled = polecast.label(
            common.dataset_from(folder, sensor, frames),
            out,
            model=model,
            min_score=min_score,
            progress=progress,
        )
    frames_text = counted(len(labelled), "model-labelled frame")
    print(f"Wrote {frames_text} into {out}. Open {out / 'report.html'}.")


def evaluate(
    detections: Annotated[
        Path, typer.Argument(metavar="DETECTIONS", help="Score the detections in this dataset.")
    ],
    truth: Annotated[
        Path, typer.Argument(metavar="TRUTH", help="Read the ground truth from this dataset.")
    ],
    classes: Classes = None,
    iou: Iou = 0.5,
    range_m: Range = 100.0,
    min_points: MinPoints = 5,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Score detections: precision, recall, F1 and AP R40, by class and range."""
    with common.show_progress() as progress:
        names = classes.split(",") if classes else None
        table = polecast.evaluate(
            detections,
            truth,
            classes=names,
            iou=iou,
            range_m=range_m,
            min_points=min_points,
            progress=progress,
        )
    text = (
        f"{counted(table.attrs['frames'], 'frame')}, at IoU "
        f"{iou:g}\n{table.to_string(index=False, float_format='%.3f', na_rep='-')}"
    )
    print(table.to_json(orient="records", indent=2) if as_json else text)


def crossval(
    real: Annotated[
        Path, typer.Option(metavar="DIR", help="Read the real, labelled data from this dataset.")
    ],
    sim: Annotated[
        Path, typer.Option(metavar="DIR", help="Read the simulated data from this dataset.")
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="Write the output into this folder.")
    ] = Path("crossval"),
    sensor: Sensor = None,
    classes: Classes = "vehicle",
    real_shares: Annotated[
        str | None,
        typer.Option(metavar="X,X", help="Also train with these shares of the real data."),
    ] = None,
    compare: Annotated[
        str,
        typer.Option(
            metavar="A,B",
            help="Train these models besides the simulated one: real, mixed, or none.",
        ),
    ] = "real,mixed",
    preset: PresetName = "small",
    init: Init = None,
    rehearse: Annotated[
        str | None,
        typer.Option(
            metavar="SCENARIO",
            help="Let every model also learn from this scenario, such as pretraining.",
        ),
    ] = None,
    steps: Steps = 3000,
    iou: Iou = 0.5,
    range_m: Range = 100.0,
    min_points: MinPoints = 5,
    seed: Seed = 0,
    seeds: Annotated[
        int,
        typer.Option(metavar="N", help="Train each model with this many seeds, from --seed up."),
    ] = 1,
    device: Device = "cpu",
    overwrite: common.Overwrite = False,
) -> None:
    """Measure the sim-to-real gap: test new models and the shipped one on real data."""
    require("torch", "train")
    with common.show_progress() as progress:
        table = polecast.crossval(
            common.dataset_from(real, sensor),
            sim,
            out,
            classes=(classes or "").split(","),
            real_shares=common.parse_numbers(real_shares, "--real-shares") if real_shares else (),
            compare=() if compare == "none" else compare.split(","),
            preset=preset,
            init=init,
            rehearse=rehearse,
            steps=steps,
            iou=iou,
            range_m=range_m,
            min_points=min_points,
            seed=seed,
            seeds=seeds,
            device=device,
            overwrite=overwrite,
            progress=progress,
        )
    print(
        *table.attrs["answer"][:2],
        f"Wrote {out / 'report.html'}, crossval.csv and classes.csv.",
        sep="\n",
    )
