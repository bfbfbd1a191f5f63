"""Ray casting against triangle meshes."""
