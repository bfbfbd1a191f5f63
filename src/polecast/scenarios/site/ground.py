"""The ground that road users stand on."""

from dataclasses import dataclass

import numpy as np
import shapely

from polecast.scenarios.site.road import KERB_M, Road


@dataclass(frozen=True, eq=False)
class Ground:
    road: Road | None = None

    def z_m(self, xy_m: np.ndarray) -> np.ndarray:
        """(N,) height of the ground under (N, 2) points."""
        if self.road is None:
            return np.zeros(len(xy_m))
        return KERB_M * shapely.contains_xy(self.road.pavement, xy_m[:, 0], xy_m[:, 1])
