"""Simulates a camera's colour, depth, masks and 2D boxes with the LiDAR's ray casting."""
