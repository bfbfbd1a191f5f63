"""Decodes the raw packets of LiDARs into sweeps, for `import` and `record` alike."""
