"""Compares sensor mounts and pole positions, for the `sweep` and `place` commands."""
