"""Where to mount sensors: `sweep` and `place`."""
