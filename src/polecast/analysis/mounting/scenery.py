"""Separates what is real on a user's road from what is invented, and invents it again."""

from collections import Counter
from dataclasses import replace

import numpy as np

from polecast.core.names import counted
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.site.scenery import Scenery, invent_scenery

# An answer is checked in this many invented sceneries, and without any.
CHECKED_SCENERIES = 4


def has_invented_scenery(scenario: Scenario, site: StaticSite) -> bool:
    """Return whether invented scenery stands beside a road that the user gave."""
    return scenario.site.network is not None and len(site.invented.mesh.faces) > 0


def without_invented(site: StaticSite) -> StaticSite:
    """Return the site with only what its files hold."""
    mesh = site.mesh
    end = len(mesh.faces) - len(site.meshes.faces)  # the user's meshes come last
    keep = np.r_[: end - len(site.invented.mesh.faces), end : len(mesh.faces)]
    real = replace(
        mesh, faces=mesh.faces[keep], material=mesh.material[keep], colour=mesh.colour[keep]
    )
    return replace(site, mesh=real, invented=Scenery())


def invented_mesh(scenario: Scenario, real: StaticSite, name: str, poles_m: np.ndarray) -> Mesh:
    """Return the real site with the scenery that this name seeds, clear of the (N, 2) poles."""
    rng = stream(0, "study scenery", name)
    scenery = invent_scenery(real.ground, real.features, scenario.site.radius_m, poles_m, rng)
    return merge([real.mesh, scenery.mesh])


def describe_site(scenario: Scenario, site: StaticSite, is_varied: bool) -> list[str]:
    """Return sentences on what is real and what is invented, if the user gave the road."""
    if scenario.site.network is None:
        return []
    kinds = Counter(feature.kind.replace("_", " ") for feature in site.features)
    real = [f"the roads of {scenario.site.network.name}"]
    real += [counted(count, f"mapped {kind}") for kind, count in sorted(kinds.items())]
    real += ["your meshes"] * bool(scenario.site.meshes)
    text = f"Real: {', '.join(real)}."
    if not (is_varied or has_invented_scenery(scenario, site)):
        return [f"{text} No scenery is invented, so whatever the files lack hides nothing here."]
    text += " Invented: any further buildings, trees, signal masts, lamps and signs."
    if is_varied:
        return [f"{text} Give your own in site.meshes, or set site.scenery to false for none."]
    return [
        f"{text} This answer is for one invented scenery, and another may change it. Set "
        "site.scenery to false to leave it out."
    ]
