"""A camera: colour, depth, masks and 2D boxes, by the LiDAR's fast path."""
