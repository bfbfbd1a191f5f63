"""This package measures how well a model trained on simulated data works on real data."""
