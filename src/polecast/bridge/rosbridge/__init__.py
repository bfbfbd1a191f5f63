"""Implements the rosbridge v2 protocol as a server, a publisher and a subscriber."""
