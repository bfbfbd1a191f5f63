"""Who moves where: SUMO, scripts and replays, each as a function of time."""
