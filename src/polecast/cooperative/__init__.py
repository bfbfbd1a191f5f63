"""Implements cooperative perception, in which agents share detections, point clouds or features."""
