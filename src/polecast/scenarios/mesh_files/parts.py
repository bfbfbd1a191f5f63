"""What the reader of each format gives: triangles, their surface, and where their copies stand."""

import functools
import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.mesh_files.textures import Texture

log = logging.getLogger(__name__)
MAX_TRIANGLES = 50_000_000
MAX_DETAILED_FACES = 3_000_000  # a larger file has one colour a face, even for cameras
UNTEXTURED = np.full(3, 100 / 255)  # the grey of OBJ and PLY faces that have UVs and no colour


@dataclass(frozen=True, eq=False)
class FaceMaterial:
    """A material as a file defines it. Each factor multiplies its texture."""

    name: str = ""
    colour: np.ndarray | None = None  # (3,) from 0 to 1
    colour_texture: Texture | None = None  # sRGB
    is_linear: bool = False  # whether `colour` and a part's `face_colour` are linear, or sRGB
    alpha: float = 1.0
    alpha_texture: Texture | None = None
    alpha_mode: str = "OPAQUE"  # or MASK or BLEND, as in glTF
    alpha_cutoff: float = 0.5
    transmission: float = 0.0
    transmission_texture: Texture | None = None
    metallic: float = 0.0
    roughness: float | None = None  # None leaves it to the face's material
    metallic_roughness_texture: Texture | None = None  # roughness in green, and metallic in blue


@dataclass(frozen=True, eq=False)
class Part:
    vertices: np.ndarray  # (V, 3)
    faces: np.ndarray  # (F, 3)
    surface: FaceMaterial = field(default_factory=FaceMaterial)
    uv: dict[int, np.ndarray] = field(default_factory=dict)  # (F, 3, 2) for each UV set
    face_colour: np.ndarray | None = None  # (F, 3) from 0 to 1
    corner_alpha: np.ndarray | None = None  # (F, 3)
    file_from_part: np.ndarray = field(default_factory=lambda: np.eye(4)[None])  # (copies, 4, 4)
    corner_normals: np.ndarray | None = None  # (F, 3, 3)


def check_triangle_count(path: Path, count: int) -> None:
    if count > MAX_TRIANGLES:
        raise PolecastError(f"{path}: has over {MAX_TRIANGLES:,} triangles. Decimate it.")


def check_faces(path: Path, vertices: np.ndarray, indices: np.ndarray) -> None:
    if indices.size and (
        indices.min() < 0
        or indices.max() >= len(vertices)
        or not (np.isfinite(vertices).all() or np.isfinite(vertices).all(axis=1)[indices].all())
    ):
        raise PolecastError(f"{path}: a face uses a missing or NaN vertex. Export it again.")


def mean_colour(vertex_colour: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Each face's colour from its corners', in steps of 8 bits. Both run from 0 to 1."""
    levels = np.round(255 * np.clip(np.nan_to_num(vertex_colour), 0, 1)).astype(np.uint16)
    a, b, c = levels[faces.T]
    return (a + b + c) // 3 / np.float32(255)


@functools.lru_cache(maxsize=256)  # once for a file, however often it is read
def warn(path: Path, message: str) -> None:
    log.warning("%s: %s", path, message)


def find_file(folder: Path, name: str) -> Path | None:
    """The file that a mesh names. The name may be a path on the machine that exported the mesh."""
    named = Path(name.strip().strip('"').replace("\\", "/"))
    for path in (folder / named, folder / str(named).lstrip("/"), folder / named.name):
        try:
            if path.is_file():
                return path
            for other in sorted(path.parent.iterdir()):  # Windows ignores case
                if other.name.lower() == path.name.lower() and other.is_file():
                    return other
        except (OSError, ValueError):
            continue
    return None


def warn_of_texture(path: Path, name: str) -> None:
    warn(
        path,
        f"the texture '{name}' is missing or unreadable, so its faces have no pattern and no "
        "holes. Supply it as a PNG or JPEG file.",
    )
