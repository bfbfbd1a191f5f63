"""The one exception that users see."""


class PolecastError(Exception):
    """The input is bad, or a step failed. The message names the file, the field and the fix."""
