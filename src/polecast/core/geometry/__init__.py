"""Poses, 3D boxes, their overlap, and camera lenses."""
