"""The kinds of thing that stand beside a random site's roads, and how common each is."""

from collections.abc import Callable

import numpy as np

from polecast.scenarios.mesh import Mesh
from polecast.scenarios.site.random_site import furniture, plants, shopfronts

Builder = Callable[[np.random.Generator], Mesh]
STYLE_COLUMNS = ("city", "narrow", "suburb", "rural", "arterial")
# How common each kind is in each style, first in rows and then on its own.
ROWS: dict[Builder, tuple[float, ...]] = {
    plants.clipped_hedge: (2, 1, 6, 2, 5),
    plants.low_hedge: (2, 1, 3, 1, 5),
    plants.bush: (1, 0.5, 2, 4, 3),
    plants.column_shrub: (0.5, 0.3, 2, 0.3, 2),
    plants.tall_tree: (4, 1, 3, 3, 5),
    plants.low_tree: (1, 0.5, 2, 2, 4),
    plants.weeds: (0.3, 0.1, 1, 5, 1),
    plants.bank: (0.2, 0, 1, 4, 1),
    furniture.wall: (2, 3, 3, 1, 1),
    furniture.fence: (3, 2, 4, 1, 5),
    furniture.guard_rail: (0.3, 0, 0.5, 6, 1),
    furniture.barrier: (1, 0.5, 0.3, 1, 1),
    furniture.bollard: (4, 3, 1, 2, 2),
    furniture.cone: (0.5, 0.3, 0.2, 0.5, 0.7),
    furniture.bicycles: (3, 2, 0.3, 0, 1.5),
}
SINGLES: dict[Builder, tuple[float, ...]] = {
    plants.clipped_hedge: (2, 1, 4, 1, 4),
    plants.bush: (3, 1, 7, 9, 7),
    plants.column_shrub: (1, 1, 3, 2, 3),
    plants.thicket: (0.5, 0.2, 2, 5, 2),
    plants.weeds: (0.5, 0.3, 2, 7, 1),
    plants.tall_tree: (2, 1, 3, 3, 4),
    plants.low_tree: (2, 1, 3, 3, 5),
    plants.conifer: (0.3, 0.2, 2, 2, 2),
    plants.bank: (0.3, 0, 1, 3, 1),
    plants.heap: (0.3, 0.2, 0.6, 1.5, 0.6),
    furniture.bollard: (2, 2, 1, 2, 1),
    furniture.cone: (0.5, 0.5, 0.3, 0.3, 0.5),
    furniture.drum: (0.3, 0.1, 0.1, 0.3, 1),
    furniture.mast: (0.7, 0.2, 0.5, 1, 1.2),
    furniture.signal_post: (1, 0.5, 0.5, 0.5, 1),
    furniture.bins: (3, 4, 3, 0.3, 1),
    furniture.cabinet: (3, 2, 2, 1.5, 2),
    furniture.post_box: (2, 2, 2, 0.5, 1),
    furniture.column: (1, 0.5, 0.5, 0.1, 0.3),
    furniture.sign: (4, 4, 3, 4, 3),
    furniture.board: (2, 1, 1, 2, 2),
    furniture.bench: (1.5, 0.5, 0.7, 0.2, 0.5),
    furniture.planter: (2, 2, 0.5, 0, 1),
    furniture.parasol: (1, 1, 0.2, 0, 0.5),
    furniture.shelter: (1.5, 0.3, 1, 0.5, 1),
    furniture.kiosk: (1.5, 0.5, 1.5, 0.7, 1),
    furniture.skip: (1, 1, 0.7, 0.4, 0.5),
    furniture.container: (0.6, 0.2, 0.4, 0.7, 0.6),
    furniture.bicycles: (4, 4, 1, 0.1, 2),
    furniture.barrier: (0.7, 0.5, 0.3, 0.5, 0.5),
}
SPACED: dict[Builder, tuple[float, float]] = {  # the gaps in a row; other kinds join up
    plants.bush: (0, 4),
    plants.column_shrub: (0.2, 4),
    plants.tall_tree: (5, 11),
    plants.low_tree: (1, 5),
    furniture.bollard: (1, 4),
    furniture.cone: (1, 4),
    furniture.bicycles: (0.3, 4),
    furniture.lamp: (22, 38),
    shopfronts.scooters: (0.3, 3),
}
MEDIAN_ROWS = (furniture.fence, furniture.barrier, furniture.guard_rail, furniture.bollard)
PLANTED_ROWS = (plants.low_hedge, plants.clipped_hedge, plants.bush, plants.column_shrub)
ON_ISLANDS = (furniture.sign, furniture.signal_post, furniture.drum, furniture.mast)
BUILDINGS = (furniture.house, furniture.office)
# The share of buildings that are houses, and the share of the frontage that is built on.
FRONTAGE = {
    "city": (0.1, 0.85),
    "narrow": (0.6, 0.97),
    "suburb": (0.9, 0.7),
    "rural": (0.7, 0.12),
    "arterial": (0.0, 0.4),
}

# What `site.variety: wide` adds.
WIDE_ROWS = ROWS | {shopfronts.scooters: (6, 6, 0.5, 0, 2)}
WIDE_SINGLES = SINGLES | {
    shopfronts.scooters: (5, 6, 1, 0.2, 2),
    shopfronts.banner: (3, 4, 1, 0.5, 1),
    shopfronts.potted_plant: (3, 4, 2, 0.5, 1),
    shopfronts.pillar: (1, 2, 3, 1, 1),
}
SHOPS = (shopfronts.arcade, shopfronts.shop)
SHOP_SHARE = {"city": 0.6, "narrow": 0.6, "suburb": 0.15, "rural": 0.05, "arterial": 0.2}
