"""The static world: roads, pavements and what stands beside them."""
