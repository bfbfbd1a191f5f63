"""Reading, writing, importing, exporting and checking of datasets."""
