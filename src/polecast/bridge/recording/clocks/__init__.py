"""Puts the messages of a recording on one clock, whatever their header stamps are."""
