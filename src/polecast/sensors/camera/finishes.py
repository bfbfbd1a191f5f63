"""How each material looks to a camera, in glTF's terms of metallic and roughness."""

import numpy as np

from polecast.scenarios.materials import PAINTS, Material

METALLIC_OF, ROUGHNESS_OF = np.zeros(len(Material), np.float32), np.ones(len(Material), np.float32)
for _materials, _metallic, _roughness in (
    (PAINTS, 0.0, 0.12),
    # Glass is drawn opaque. A trace of metal stands for the reflection from its second face.
    ((Material.GLASS, Material.CLEAR_GLASS), 0.5, 0.04),
    ((Material.METAL,), 0.6, 0.45),
    ((Material.RUBBER, Material.SKIN, Material.RETRO), 0.0, 0.7),
):
    METALLIC_OF[list(_materials)], ROUGHNESS_OF[list(_materials)] = _metallic, _roughness
GLASS_ALBEDO = np.array([0.075, 0.1, 0.11], np.float32)
