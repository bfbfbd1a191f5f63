"""Import of datasets from other formats."""
