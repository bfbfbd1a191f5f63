"""The plan of a site, as a picture or as a page."""
