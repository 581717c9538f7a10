"""The CSV file of ``pdip batch``, which is also its checkpoint.

Rows are appended as they come, so a kill costs at most a torn last row. Every other change
replaces the file in one step.
"""

import contextlib
import csv
import io
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from pdip_numba.cli._console import UsageError
from pdip_numba.formats._text import write_whole

COLUMNS = (
    "file", "status", "success", "objective", "iterations", "violation", "optimality",
    "variables", "rows", "seconds", "message", "solver", "checksum",
)  # fmt: skip
_HEADING = ",".join(COLUMNS).encode()
_FORMULA_STARTS = ("=", "+", "-", "@")

Row = dict[str, str]


def text_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula.

    A leading apostrophe is doubled too, so that removing one always gives the text back.
    """
    text = text.encode("utf-8", "backslashreplace").decode()  # file names need not be Unicode
    is_risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("'", "\t", "\r", "\n"))
    return "'" + text if is_risky else text


@contextlib.contextmanager
def exclusive_use(path: Path) -> Iterator[None]:
    """Keep a second batch out of this file. The system drops the lock if the process is killed."""
    target = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise UsageError(f"--out {path} is not an ordinary file")
    if not target.parent.is_dir():
        raise UsageError(f"--out {path}: there is no folder {target.parent}")
    if sys.platform == "win32":
        yield
        return
    import fcntl

    lock = target.with_name(f".{target.name}.pdip-lock")  # the file itself gets replaced
    with lock.open("ab") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"another pdip batch is writing {path}") from None
        except OSError:
            pass  # some network file systems have no locks
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)


def require_own_output(path: Path) -> None:
    """Refuse a file that holds anything but this command's results, or is write-protected."""
    if not path.exists():
        return
    with path.open("r+b") as file:
        first_line = file.readline(len(_HEADING) + 8)
    if first_line and first_line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n") != _HEADING:
        raise UsageError(f"{path} was not written by pdip batch and is left alone; change --out")


def read_rows(path: Path) -> list[Row]:
    """The whole rows of an earlier run."""
    if not path.exists():
        return []
    # After a power cut a file can end in zeros.
    text = path.read_bytes().rstrip(b"\0").decode("utf-8-sig", "surrogateescape")
    lines = io.StringIO(text, newline="").readlines()
    if lines and not lines[-1].endswith("\n"):
        lines.pop()
    reader = csv.reader(lines[1:], strict=True)
    rows = []
    try:
        for cells in filter(None, reader):
            rows.append(dict(zip(COLUMNS, cells, strict=True)))
    except (csv.Error, ValueError) as error:
        if "unexpected end of data" not in str(error):  # torn inside a cell of several lines
            raise UsageError(
                f"{path}, line {reader.line_num + 1}: this is not a row that pdip batch wrote; "
                "remove it, change --out, or give --restart"
            ) from None
    return rows


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    write_whole(path, _HEADING + b"\r\n" + _encoded(rows))


def append_row(path: Path, row: Row) -> None:
    with path.open("ab") as file:
        file.write(_encoded([row]))


def _encoded(rows: Iterable[Row]) -> bytes:
    text = io.StringIO(newline="")
    csv.DictWriter(text, COLUMNS, restval="").writerows(rows)
    return text.getvalue().encode("utf-8", "surrogateescape")
