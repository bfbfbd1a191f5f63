"""Reads and builds ROS messages as plain dictionaries."""
