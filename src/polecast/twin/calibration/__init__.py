"""Mending a camera's pose from points whose true pixels are known."""
