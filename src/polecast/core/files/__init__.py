"""Reading users' text files, tables and pictures, and validating what they hold."""
