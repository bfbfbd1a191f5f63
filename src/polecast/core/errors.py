"""The one exception that users see."""


class PolecastError(Exception):
    """Bad input or a failed step. The message names the file, the field and the mend."""
