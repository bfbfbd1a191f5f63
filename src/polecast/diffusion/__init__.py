"""The generative camera, after section 3 of the DriveCamSim paper."""
