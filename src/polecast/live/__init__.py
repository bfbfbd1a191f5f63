"""record, serve and drive: the bridge joined to the simulator and the store."""
