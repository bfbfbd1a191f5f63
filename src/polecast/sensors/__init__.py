"""Simulates what LiDARs and cameras measure in a scenario, with ground-truth labels."""
