"""Implements the messages and protocols of ROS and LGSVL. Only this package uses Unity's axes."""
