"""Users' map files: SUMO networks, OpenDRIVE, OpenStreetMap and Lanelet2."""
