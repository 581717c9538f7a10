"""What the command tells its caller besides results: exit codes and one-line notes."""

import enum
import sys

from pdip_numba.formats._text import one_line


class Exit(enum.IntEnum):
    SUCCESS = 0
    NOT_SOLVED = 1
    MISTAKE = 2
    INTERRUPTED = 130  # as shells report SIGINT and SIGPIPE
    BROKEN_PIPE = 141


class UsageError(Exception):
    """A fault in the arguments or the files, which is reported without a traceback."""


def note(text: str) -> None:
    print(f"pdip: {one_line(text)}", file=sys.stderr, flush=True)


def explain(error: BaseException) -> str:
    """An exception in a user's words."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "the problem needs more memory than is available"
    return str(error) or type(error).__name__
