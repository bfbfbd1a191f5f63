"""Draws frames as images, in a window and in HTML reports."""
