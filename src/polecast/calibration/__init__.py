"""Refining a camera's extrinsic calibration (robust PnP), from files or in a browser."""
