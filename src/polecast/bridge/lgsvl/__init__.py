"""Supports LGSVL's sensor JSON and its Python API."""
