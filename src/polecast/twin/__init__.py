"""A scenario made from a real recording."""
