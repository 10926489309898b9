"""The errors that users are meant to read."""

from traceback import extract_tb


class InputError(ValueError):
    """Bad input. The command line prints the message alone and exits with 2."""


class RequestError(Exception):
    """Raised in an HTTP handler, it becomes the answer `{"error": message}`."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}


def describe_fault(error: BaseException, file: str = "") -> str:
    """An error in a user's code, by its line in `file`, or else in the first file to be called."""
    frames = extract_tb(error.__traceback__)
    file = file or next((f.filename for f in frames if f.filename != frames[0].filename), "")
    lines = [frame.lineno for frame in frames if frame.filename == file]
    where = f"{file}, line {lines[-1]}" if lines else file
    return f"{where}: {type(error).__name__}: {error}".removeprefix(": ")
