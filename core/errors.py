"""The one error that users are meant to read."""


class InputError(ValueError):
    """Bad input. The command line prints the message alone and exits with 2."""
