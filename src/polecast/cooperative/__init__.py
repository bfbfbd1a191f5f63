"""Cooperative perception: agents that share detections, point clouds or features."""
