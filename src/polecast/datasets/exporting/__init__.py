"""Export of polecast datasets to other formats."""
