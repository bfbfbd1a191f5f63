"""A digital twin: a scenario that is made from a real recording."""
