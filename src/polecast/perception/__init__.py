"""This package detects road users and scores detections. Only the detector needs torch."""
