"""Lists surface materials, with their properties for a near-infrared LiDAR and for a camera."""

from enum import IntEnum

import numpy as np


class Material(IntEnum):
    PLAIN = 0  # a user's mesh, which reflects as brightly as its colour
    ASPHALT = 1
    CONCRETE = 2
    GRASS = 3
    LANE_PAINT = 4
    WALL = 5
    GLASS = 6
    METAL = 7
    FOLIAGE = 8
    WOOD = 9
    PAINT = 10  # takes its actor's colour
    CLOTH = 11  # likewise
    RUBBER = 12
    SKIN = 13
    RETRO = 14  # plates, signs and reflective bands
    GLOSSY_PAINT = 15  # paint that mirrors some pulses away
    MIRROR_PAINT = 16  # dark paint that mirrors most pulses away
    CLEAR_GLASS = 17  # a vehicle's window, through which the seats return most pulses


_BY_COLOUR = np.nan
# Typical values at 905 nm, not measurements of one sensor. Reflectivity above 1 is
# retroreflective. `echo` is the share of pulses that are not passed through or mirrored away.
_PROPERTIES = {
    # material: reflectivity, echo, metallic, colour
    Material.PLAIN: (_BY_COLOUR, 1.0, 0.0, (140, 140, 140)),
    Material.ASPHALT: (0.14, 1.0, 0.0, (72, 72, 76)),
    Material.CONCRETE: (0.32, 1.0, 0.0, (160, 158, 150)),
    Material.GRASS: (0.45, 1.0, 0.0, (88, 118, 62)),
    Material.LANE_PAINT: (0.85, 1.0, 0.0, (232, 232, 226)),
    Material.WALL: (_BY_COLOUR, 1.0, 0.0, (176, 160, 140)),
    Material.GLASS: (0.05, 0.25, 0.0, (30, 40, 50)),
    Material.METAL: (0.35, 0.97, 0.6, (130, 134, 138)),
    Material.FOLIAGE: (0.5, 0.95, 0.0, (62, 104, 48)),
    Material.WOOD: (0.3, 1.0, 0.0, (92, 70, 50)),
    Material.PAINT: (_BY_COLOUR, 0.98, 0.0, (170, 170, 170)),
    Material.CLOTH: (_BY_COLOUR, 1.0, 0.0, (90, 100, 130)),
    Material.RUBBER: (0.05, 1.0, 0.0, (26, 26, 28)),
    Material.SKIN: (0.45, 1.0, 0.0, (196, 150, 120)),
    Material.RETRO: (8.0, 1.0, 0.0, (240, 240, 235)),
    Material.GLOSSY_PAINT: (_BY_COLOUR, 0.65, 0.0, (170, 170, 170)),
    Material.MIRROR_PAINT: (_BY_COLOUR, 0.15, 0.0, (170, 170, 170)),
    Material.CLEAR_GLASS: (0.12, 0.85, 0.0, (30, 40, 50)),
}
REFLECTIVITY, ECHO_SHARE, METALLIC, COLOUR = (
    np.array([_PROPERTIES[material][k] for material in Material]) for k in range(4)
)
PAINTS = (Material.PAINT, Material.GLOSSY_PAINT, Material.MIRROR_PAINT)
IS_GLASS = np.isin(list(Material), [Material.GLASS, Material.CLEAR_GLASS])
TAKES_ACTOR_COLOUR = np.isin(list(Material), [*PAINTS, Material.CLOTH])
