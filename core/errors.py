"""The errors that users are meant to read."""


class InputError(ValueError):
    """Bad input. The command line prints the message alone and exits with 2."""


class RequestError(Exception):
    """Raised in an HTTP handler, it becomes the answer `{"error": message}`."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}
