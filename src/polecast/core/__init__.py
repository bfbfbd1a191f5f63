"""Poses, boxes, frames, classes and errors: what every other package shares."""
