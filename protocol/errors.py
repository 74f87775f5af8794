"""The one error that users are meant to read."""


class InputError(Exception):
    """Bad input. The text names the file, the place and the remedy; commands exit with 2."""
