"""Other people's datasets into ours."""
