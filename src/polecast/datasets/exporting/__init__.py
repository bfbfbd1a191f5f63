"""Our datasets into other people's formats."""
