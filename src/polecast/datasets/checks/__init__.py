"""Auditing datasets."""
