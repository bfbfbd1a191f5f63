"""What a sensor measures of a scenario, and the labels of that instant."""
