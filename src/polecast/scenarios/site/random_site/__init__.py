"""Draws the sites of `layout: random`: roads, terrain, scenery and units."""
