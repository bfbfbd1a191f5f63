"""Training detectors, on stored datasets and on frames that are simulated as they are needed."""
