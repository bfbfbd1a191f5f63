"""Road users' shapes. Each is built in metres: x forward, y left, standing on z = 0."""
