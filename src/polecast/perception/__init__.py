"""Detecting road users, and scoring detections. Only the detector needs torch."""
