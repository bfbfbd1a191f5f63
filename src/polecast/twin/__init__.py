"""Builds a digital twin, which is a scenario that is made from a real recording."""
