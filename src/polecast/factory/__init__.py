"""Running a scenario's frames over workers into a dataset."""
