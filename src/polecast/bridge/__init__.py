"""ROS and LGSVL: their messages, axes and protocols. Unity's axes exist only here."""
