"""A site's plan as a PNG picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polecast.analysis.plan.layers import UNIT_COLOURS, Plan, PlanLayer, paths_m
from polecast.viewing.report import panels, plain_text_plots, png_bytes

LAND = "#f3f6ee"


def draw_layers(axes: Sequence[Any], layers: Sequence[PlanLayer]) -> dict[str, object]:
    """Draw the layers on each of matplotlib's axes, and return the legend's handles by name."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch, PathPatch
    from matplotlib.path import Path

    legend: dict[str, object] = {}
    for layer in layers:
        path = Path.make_compound_path(*map(Path, paths_m(layer.shape)))
        style: dict[str, Any] = {
            "fc": layer.fill or "none",
            "ec": layer.stroke or "none",
            "lw": 0.6,
        }
        for ax in axes:
            ax.add_artist(PathPatch(path, alpha=layer.opacity if layer.fill else None, **style))
        if layer.name:
            line = Line2D([], [], color=layer.stroke, lw=1)
            legend[layer.name] = Patch(alpha=layer.opacity, **style) if layer.fill else line
    return legend


def plan_png(plan: Plan) -> bytes:
    with plain_text_plots():
        figure, (ax,) = panels(1, 1, 12, 10)
        legend = draw_layers([ax], plan.layers)
        for k, unit in enumerate(plan.scenario.units):
            colour = UNIT_COLOURS[k % len(UNIT_COLOURS)]
            for yaw_rad in np.radians([sensor.yaw_deg for sensor in unit.sensors]):
                heading = np.cos(yaw_rad), np.sin(yaw_rad)
                ax.quiver(*unit.position_m, *heading, color=colour, scale=22, width=0.004, zorder=4)
            ax.plot(*unit.position_m, "o", color=colour, mec="white", ms=9, zorder=5)
            ax.annotate(
                "{} [{:.1f}, {:.1f}]".format(unit.name, *unit.position_m),
                unit.position_m,
                (10, 10),
                textcoords="offset points",
                bbox={"boxstyle": "round", "fc": "white", "ec": colour, "alpha": 0.9},
                zorder=6,
            )
        x_m, y_m = plan.centre_m[:, None] + np.array([-1, 1]) * plan.radius_m
        ax.set(xlim=x_m, ylim=y_m, aspect="equal", xlabel="x (m)", ylabel="y (m)")
        ax.set(title=plan.caption, facecolor=LAND)
        ax.ticklabel_format(useOffset=False, style="plain")
        ax.grid(color="black", alpha=0.12)
        ax.legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1.01, 1))
        return png_bytes(figure)
