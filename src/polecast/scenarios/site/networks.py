"""SUMO networks, from the user's road file."""

import gzip
import shutil
import tempfile
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios import sumo

COMMON_OPTIONS = ["--no-turnarounds", "--junctions.corner-detail", 8, "--precision", 3]
COMMON_OPTIONS += ["--junctions.internal-link-detail", 12, "--flatten"]
FOR_PEDESTRIANS = ["--crossings.guess", "--walkingareas"]


def netconvert(folder: Path, options: list[Any], subject: object) -> bytes:
    with sumo.running("netconvert", [*options, "-o", "out.net.xml"], folder, subject):
        pass
    return (folder / "out.net.xml").read_bytes()


def import_network(path: Path) -> bytes:
    """The whole of a SUMO, OpenStreetMap or OpenDRIVE file, known by its root element."""
    with tempfile.TemporaryDirectory() as name:
        plain = Path(name, "in.xml")
        try:
            opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
            with opener(path, "rb") as source, plain.open("wb") as copy:
                shutil.copyfileobj(source, copy)
            with plain.open("rb") as file:
                root = next(ET.iterparse(file, ["start"]))[1].tag
        except (OSError, EOFError, ET.ParseError) as error:
            raise PolecastError(f"{path}: not readable XML ({error}). Export it again.") from None
        options: list[Any]
        if root == "net":
            return plain.read_bytes()
        if root == "osm":
            options = ["--osm-files", "in.xml", "--geometry.remove", "--junctions.join"]
            options += ["--tls.guess-signals", "--tls.discard-simple", "--tls.join"]
            options += ["--keep-edges.by-vclass", "passenger", "--sidewalks.guess"]
        elif root == "OpenDRIVE":
            options = ["--opendrive-files", "in.xml", "--offset.disable-normalization"]
            options += ["--opendrive.import-all-lanes"]
        else:
            raise PolecastError(
                f"{path}: the root element is <{root}>. Give a SUMO network (.net.xml), "
                "an OpenStreetMap file (.osm) or an OpenDRIVE file (.xodr)."
            )
        return netconvert(Path(name), options + COMMON_OPTIONS + FOR_PEDESTRIANS, path)


def cropped(network: bytes, centre_m: np.ndarray, radius_m: float, subject: object) -> bytes:
    """The roads that touch the square of this half-width, laid flat, in unchanged coordinates."""
    box = ",".join(f"{v:.2f}" for v in (*(centre_m - radius_m), *(centre_m + radius_m)))
    options = ["-s", "in.net.xml", f"--keep-edges.in-boundary={box}", "--flatten"]
    options += ["--offset.disable-normalization", "--no-internal-links=false"]
    with tempfile.TemporaryDirectory() as name:
        Path(name, "in.net.xml").write_bytes(network)
        return netconvert(Path(name), options, subject)
