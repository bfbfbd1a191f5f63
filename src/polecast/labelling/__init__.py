"""Offline auto-labelling: tracked 3D boxes for a recording that has no labels."""
