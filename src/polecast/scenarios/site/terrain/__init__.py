"""The shape of the land: height grids, users' meshes, and draping roads over them."""
