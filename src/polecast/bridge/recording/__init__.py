"""Turns messages that arrive in any order into labelled frames."""
