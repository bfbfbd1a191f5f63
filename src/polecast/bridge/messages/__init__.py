"""ROS messages as plain dicts, to and from our own types."""
