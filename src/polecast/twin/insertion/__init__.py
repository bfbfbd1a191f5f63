"""Simulated road users, inserted into a real recording."""
