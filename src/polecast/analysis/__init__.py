"""Studies that end in a report."""
