"""Paints lamps, grilles, pillars, wheel arches and rims onto a built-in vehicle.

They are found from the mesh, and change nothing of it, so a LiDAR sees the same vehicle. Each sheet
is the vehicle's unit cube seen along one axis, and each of its texels holds a `Decal`.
"""

from enum import IntEnum

import numpy as np
import shapely
from PIL import Image, ImageDraw

from polecast.scenarios.materials import IS_GLASS, PAINTS, Material
from polecast.scenarios.mesh import Mesh

SHEET_ROWS, SHEET_COLUMNS = 192, 512
SIDE, FRONT, REAR, SHEETS = range(4)
_END_M = 0.42  # how far the front and the rear wrap around the corners
_LOW_VEHICLE_M = 2.3


class Decal(IntEnum):
    NONE = 0
    TRIM = 1
    PILLAR = 2
    CHROME = 3
    HEADLAMP = 4
    TAIL_LAMP = 5
    INDICATOR = 6
    RIM = 7
    TYRE = 8
    SEAM = 9


# Albedo in red, green and blue, metallic, roughness and glow.
DECAL_FINISHES = np.array(
    [
        (0, 0, 0, 0, 1, 0),
        (0.016, 0.016, 0.018, 0, 0.6, 0),
        (0.008, 0.008, 0.01, 0, 0.15, 0),
        (0.75, 0.76, 0.78, 0.8, 0.25, 0),
        (0.62, 0.66, 0.7, 0.45, 0.15, 4),
        (0.38, 0.008, 0.006, 0, 0.15, 2.5),
        (0.75, 0.26, 0.02, 0, 0.2, 0),
        (0.5, 0.51, 0.53, 0.35, 0.4, 0),
        (0.018, 0.018, 0.019, 0, 0.8, 0),
        (0.03, 0.03, 0.032, 0, 0.9, 0),
    ],
    np.float32,
)


class _Sheet:
    """Draws in metres: along the vehicle or across it from its middle, and up from the ground."""

    def __init__(self, width_m: float, height_m: float) -> None:
        self.image = Image.new("L", (SHEET_COLUMNS, SHEET_ROWS))
        self._draw = ImageDraw.Draw(self.image)
        self._scale = np.array([SHEET_COLUMNS / width_m, SHEET_ROWS / height_m])

    def area(self, shape: shapely.Geometry, decal: Decal) -> None:
        """Fill the outlines of a shape's parts."""
        for part in shapely.get_parts(shape):
            if isinstance(part, shapely.Polygon) and not part.is_empty:
                texels = shapely.get_coordinates(part.exterior) * self._scale
                texels[:, 0] += SHEET_COLUMNS / 2
                self._draw.polygon(texels.ravel().tolist(), int(decal))

    def panel(self, across_m: tuple[float, float], up_m: tuple[float, float], decal: Decal) -> None:
        """Fill a rectangle with rounded corners."""
        (left, right), (low, high) = sorted(across_m), sorted(up_m)
        radius_m = min(right - left, high - low, 0.14) * 0.35
        core = shapely.box(left + radius_m, low + radius_m, right - radius_m, high - radius_m)
        self.area(core.buffer(radius_m, quad_segs=3), decal)

    def pair(self, across_m: tuple[float, float], up_m: tuple[float, float], decal: Decal) -> None:
        for side in (-1, 1):
            self.panel((side * across_m[0], side * across_m[1]), up_m, decal)

    def disc(self, x_m: float, z_m: float, radius_m: float, decal: Decal) -> None:
        self.area(shapely.Point(x_m, z_m).buffer(radius_m, quad_segs=8), decal)


def vehicle_sheets(
    mesh: Mesh, size_m: np.ndarray, normals: np.ndarray, style: float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the sheets of a vehicle in the unit cube, whose faces have these outward normals.

    `style`, from 0 to 1, varies the design.

    Returns:
        The (SHEETS, rows, columns) uint8 decals, and the sheet of each face or -1.
    """
    corners_m = (mesh.vertices_m[mesh.faces] + (0, 0, 0.5)) * size_m
    (length_m, width_m, height_m), x_m = size_m, corners_m[:, :, 0].mean(axis=1)
    is_glass, is_plate = IS_GLASS[mesh.material], mesh.material == Material.RETRO
    sheet = np.where(np.abs(normals[:, 1]) > 0.55, SIDE, -1)
    for end, sign in ((FRONT, 1), (REAR, -1)):
        is_near = (sign * x_m > length_m / 2 - _END_M) | (is_glass & (sheet < 0))
        sheet[is_near & (sign * normals[:, 0] > 0.12)] = end
    side, front, rear = (
        _Sheet(length_m, height_m),
        _Sheet(width_m, height_m),
        _Sheet(width_m, height_m),
    )

    is_body = np.isin(mesh.material, PAINTS)
    windows = _outline(corners_m[is_glass & (sheet == SIDE)][..., [0, 2]])
    if not windows.is_empty:
        _doors(side, windows, corners_m[is_body], height_m)
    _wheels(
        side, corners_m[(mesh.material == Material.RUBBER) & (np.abs(normals[:, 1]) > 0.99)], style
    )
    for one, end, sign in ((front, FRONT, 1), (rear, REAR, -1)):
        at_end_m = corners_m[is_body & (sign * x_m > length_m / 2 - _END_M)].reshape(-1, 3)
        plate_m = corners_m[is_plate & (sheet == end)].reshape(-1, 3)
        if len(at_end_m):
            (_face if end == FRONT else _tail)(one, at_end_m, height_m, style)
        elif end == REAR:
            _cargo_doors(one, width_m, height_m)
        screen = _outline(corners_m[is_glass & (sheet == end)][..., 1:])
        one.area(screen.buffer(0.03), Decal.PILLAR)
        one.area(screen.buffer(-0.05).buffer(0.035), Decal.NONE)
        if len(plate_m):
            _plate(one, plate_m)
    return np.array([np.asarray(one.image) for one in (side, front, rear)]), sheet


def _outline(triangles_m: np.ndarray) -> shapely.Geometry:
    return shapely.union_all(shapely.buffer(shapely.polygons(triangles_m), 0.002, quad_segs=1))


def _doors(side: _Sheet, windows: shapely.Geometry, body_m: np.ndarray, height_m: float) -> None:
    """The pillars between the windows, the sill, and on a car the doors' seams and handles."""
    (first_m, belt_m, last_m, _), floor_m = windows.bounds, body_m[..., 2].min()
    side.panel(
        (body_m[..., 0].min(), body_m[..., 0].max()), (floor_m - 0.05, floor_m + 0.07), Decal.TRIM
    )
    panes = sorted(shapely.get_parts(windows), key=lambda pane: pane.bounds[0])
    for rear_m in [
        pane.bounds[0] - 0.05 for pane in panes[-1 if height_m > _LOW_VEHICLE_M else -2 :]
    ]:
        side.panel((rear_m - 0.006, rear_m + 0.006), (floor_m, belt_m), Decal.SEAM)
        side.panel((rear_m + 0.1, rear_m + 0.29), (belt_m - 0.15, belt_m - 0.115), Decal.SEAM)
    if last_m - first_m > 0.5:
        side.panel((last_m - 0.006, last_m + 0.006), (floor_m, belt_m), Decal.SEAM)
    side.area(windows.buffer(0.1).buffer(-0.08), Decal.PILLAR)
    side.area(windows.buffer(-0.06).buffer(0.05), Decal.NONE)


def _wheels(side: _Sheet, sidewalls_m: np.ndarray, style: float) -> None:
    """Each tyre's side is a disc that touches the ground."""
    for disc in shapely.get_parts(
        _outline(sidewalls_m[sidewalls_m[..., 2].max(axis=1) < 1.3][..., [0, 2]])
    ):
        left_m, low_m, right_m, high_m = disc.bounds
        if low_m > 0.05:
            continue
        x_m, z_m, radius_m = (left_m + right_m) / 2, (low_m + high_m) / 2, (high_m - low_m) / 2
        if (
            right_m - left_m > 2.6 * radius_m
        ):  # it touches the chassis, so its lowest point says where
            points_m = shapely.get_coordinates(disc)
            x_m = points_m[points_m[:, 1].argmin(), 0]
        side.disc(x_m, z_m, 1.2 * radius_m + 0.03 + 0.05 * style, Decal.TRIM)
        side.disc(x_m, z_m, 1.02 * radius_m, Decal.TYRE)
        side.disc(x_m, z_m, 0.68 * radius_m, Decal.RIM)
        spokes = 5 + int(5 * style)
        for angle in np.arange(spokes) * 2 * np.pi / spokes:
            gap = [(0.24, 0), (0.6, -2 / spokes), (0.62, 0), (0.6, 2 / spokes)]
            turned = [radius_m * r * np.exp(1j * (angle + a)) + complex(x_m, z_m) for r, a in gap]
            side.area(shapely.Polygon([(p.real, p.imag) for p in turned]), Decal.TRIM)


def _face(front: _Sheet, body_m: np.ndarray, height_m: float, style: float) -> None:
    """Headlamps, the grille and the air intake."""
    half_m, floor_m = np.abs(body_m[:, 1]).max(), body_m[:, 2].min()
    nose_m = body_m[body_m[:, 0] > body_m[:, 0].max() - 0.01, 2].max()
    lamp_m = min(nose_m + 0.06, floor_m + 0.62)
    tall_m = 0.055 + 0.025 * style
    if height_m > 2.75:  # a truck's grille stands above its lamps
        lamp_m = floor_m + 0.4
        grille_m = lamp_m - 0.05, max(min(nose_m + 0.1, 0.5 * height_m), lamp_m + 0.2)
    else:
        grille_m = lamp_m - 0.13 - 0.08 * style, lamp_m + 0.03
    across_m = (0.36 + 0.12 * style) * half_m
    front.panel(
        (-across_m - 0.02, across_m + 0.02),
        (grille_m[0] - 0.015, grille_m[1] + 0.015),
        Decal.CHROME,
    )
    front.panel((-across_m, across_m), grille_m, Decal.TRIM)
    for z_m in np.arange(grille_m[0] + 0.05, grille_m[1] - 0.02, 0.05 + 0.04 * style):
        front.panel((-across_m, across_m), (z_m - 0.005, z_m + 0.005), Decal.CHROME)
    front.disc(0, grille_m[1] - 0.07, 0.045, Decal.CHROME)
    front.panel((-0.55 * half_m, 0.55 * half_m), (floor_m + 0.07, floor_m + 0.18), Decal.TRIM)
    front.pair((0.66 * half_m, 0.86 * half_m), (floor_m + 0.08, floor_m + 0.17), Decal.TRIM)
    front.panel((-half_m, half_m), (floor_m - 0.05, floor_m + 0.03), Decal.TRIM)
    inner_m = across_m + 0.07
    front.pair(
        (inner_m - 0.015, half_m), (lamp_m - tall_m - 0.018, lamp_m + tall_m + 0.018), Decal.PILLAR
    )
    front.pair((inner_m, 0.92 * half_m), (lamp_m - tall_m, lamp_m + tall_m), Decal.HEADLAMP)
    front.pair(
        (0.92 * half_m, 0.975 * half_m), (lamp_m - tall_m, lamp_m + tall_m / 2), Decal.INDICATOR
    )


def _tail(rear: _Sheet, body_m: np.ndarray, height_m: float, style: float) -> None:
    """Tail lamps, the boot's seam and the bumper."""
    half_m, floor_m = np.abs(body_m[:, 1]).max(), body_m[:, 2].min()
    lamp_m = min(0.58 * height_m, floor_m + 0.8)
    rear.panel((-half_m, half_m), (floor_m - 0.05, floor_m + 0.12 + 0.1 * style), Decal.TRIM)
    rear.panel((-0.7 * half_m, 0.7 * half_m), (floor_m + 0.325, floor_m + 0.34), Decal.SEAM)
    is_tall = height_m > 1.9
    inner_m, tall_m = (
        (0.76 * half_m, 0.22) if is_tall else ((0.4 + 0.2 * style) * half_m, 0.05 + 0.03 * style)
    )
    rear.pair(
        (inner_m - 0.012, half_m), (lamp_m - tall_m - 0.012, lamp_m + tall_m + 0.012), Decal.PILLAR
    )
    rear.pair((inner_m, 0.985 * half_m), (lamp_m - tall_m, lamp_m + tall_m), Decal.TAIL_LAMP)
    if not is_tall:
        rear.disc(0, lamp_m + 0.02, 0.04, Decal.CHROME)


def _cargo_doors(rear: _Sheet, width_m: float, height_m: float) -> None:
    for across_m in (0, 0.16 * width_m, 0.34 * width_m):
        rear.pair(
            (across_m - 0.012, across_m + 0.012),
            (1.15, height_m),
            Decal.CHROME if across_m else Decal.SEAM,
        )
    rear.pair((0.26 * width_m, 0.42 * width_m), (0.52, 0.66), Decal.TAIL_LAMP)


def _plate(sheet: _Sheet, plate_m: np.ndarray) -> None:
    """Marks that look like letters from afar."""
    (left_m, low_m), (right_m, high_m) = plate_m[:, 1:].min(axis=0), plate_m[:, 1:].max(axis=0)
    sheet.panel((left_m, right_m), (low_m, high_m), Decal.NONE)
    for y_m in np.delete(np.linspace(left_m + 0.06, right_m - 0.06, 8), 2):
        sheet.panel((y_m - 0.014, y_m + 0.014), (low_m + 0.03, high_m - 0.03), Decal.SEAM)
