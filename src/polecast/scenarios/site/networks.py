"""Converts, crops and reads SUMO networks."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios import sumo

COMMON_OPTIONS = ["--no-turnarounds", "--junctions.corner-detail", 8, "--precision", 3]
COMMON_OPTIONS += ["--junctions.internal-link-detail", 12, "--geometry.max-grade.fix=false"]
FOR_PEDESTRIANS = ["--crossings.guess", "--walkingareas"]


def netconvert(folder: Path, options: list[Any], subject: object) -> bytes:
    """Run netconvert in `folder` and return its network. `subject` names the input in errors."""
    with sumo.running("netconvert", [*options, "-o", "out.net.xml"], folder, subject):
        pass
    return (folder / "out.net.xml").read_bytes()


def convert(inputs: dict[str, bytes], options: list[Any], subject: object) -> bytes:
    """Run netconvert on files that are given by their names and contents."""
    with tempfile.TemporaryDirectory() as folder:
        for name, data in inputs.items():
            Path(folder, name).write_bytes(data)
        return netconvert(Path(folder), options, subject)


def rebuilt(network_xml: bytes, options: list[Any], subject: object) -> bytes:
    """A network with these options applied, in unchanged coordinates."""
    options = ["-s", "in.net.xml", "--offset.disable-normalization", *options]
    options += ["--no-internal-links=false", "--geometry.max-grade.fix=false"]
    return convert({"in.net.xml": network_xml}, options, subject)


def crop_option(centre_m: np.ndarray, radius_m: float) -> str:
    """Return the netconvert option that keeps the roads that touch a square of this half-width."""
    box = ",".join(f"{v:.2f}" for v in (*(centre_m - radius_m), *(centre_m + radius_m)))
    return f"--keep-edges.in-boundary={box}"


def read_network(network_xml: bytes, subject: object) -> Any:
    """Parse a network with sumolib. `subject` names the input in errors."""
    import sumolib

    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "road.net.xml")
        path.write_bytes(network_xml)
        try:
            net = sumolib.net.readNet(
                str(path), withInternal=True, withPedestrianConnections=True, lxml=False
            )
        except Exception as error:  # sumolib's parser raises whatever the damage leads it to
            raise PolecastError(
                f"{subject}: not a readable SUMO network ({error!r}). Save it again from netedit."
            ) from None
    if not any(is_driven(lane) for e in net.getEdges(withInternal=False) for lane in e.getLanes()):
        raise PolecastError(f"{subject}: has no roads for vehicles here. Export a larger area.")
    return net


def is_driven(lane: Any) -> bool:
    return any(lane.allows(kind) for kind in ("passenger", "bus", "truck", "bicycle"))


def is_footway(lane: Any) -> bool:
    return lane.allows("pedestrian") and not lane.allows("passenger")


def lane_line(lane: Any) -> Any:
    points = lane.getShape()
    return shapely.LineString(points if len(points) > 1 else points * 2)
