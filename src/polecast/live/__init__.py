"""Implements `record`, `serve` and `drive`, which join the bridge to simulation and datasets."""
