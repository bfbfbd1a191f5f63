"""Data augmentation by inserting simulated objects into real point clouds and pictures."""
