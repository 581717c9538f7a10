"""``pdip batch``: many files on all cores, one CSV row each, resumable.

The workers are threads. Parsing and solving release the GIL, the compiled code is loaded only once,
and a killed batch leaves no process behind.
"""

import argparse
import collections
import glob
import hashlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from pdip_numba._version import __version__
from pdip_numba.cli import _results_file as results
from pdip_numba.cli._console import Exit, UsageError, explain, note
from pdip_numba.cli._results_file import Row, text_cell
from pdip_numba.cli._running import solve_model
from pdip_numba.cli._settings import Settings
from pdip_numba.formats._nl._files import stub_of
from pdip_numba.formats._nl._reader import read_nl_file
from pdip_numba.formats._text import one_line

_ERROR = "ERROR"  # the status of a file that could not be read
_LONGEST_MESSAGE = 2000  # spreadsheets and CSV readers limit a cell
_SHELL_EXPANDS_WILDCARDS = os.name != "nt"


def run(arguments: argparse.Namespace) -> Exit:
    settings, out = arguments.settings, arguments.out
    files = _find_files(arguments.paths)
    for text in settings.notes:
        note(text)
    with results.exclusive_use(out):
        results.require_own_output(out)
        rows = {} if arguments.restart else _reusable_rows(out, files, settings)
        results.write_rows(out, rows.values())
        waiting = [path for name, path in files.items() if name not in rows]
        done = reused = len(files) - len(waiting)

        def record(row: Row) -> None:
            nonlocal done
            results.append_row(out, row)
            rows[_key(row["file"])] = row
            done += 1
            if settings.print_level > 0 and not arguments.quiet:
                detail = row["message"] if row["status"] == _ERROR else row["file"]
                note(f"[{done}/{len(files)}] {row['status']} {detail}")

        try:
            _solve_all(waiting, settings, arguments.workers or _cores(), record)
        except KeyboardInterrupt:
            note(f"interrupted with {done} of {len(files)} in {out}; the same command resumes")
            return Exit.INTERRUPTED
        ours = [rows.pop(name) for name in files]
        results.write_rows(out, [*rows.values(), *ours])  # now in the order asked for
    counts = collections.Counter(row["status"] for row in ours).most_common()
    tally = ", ".join(f"{count} {status}" for status, count in counts)
    print(one_line(f"{out}: {tally}" + (f" ({reused} from an earlier run)" if reused else "")))
    return (
        Exit.SUCCESS if all(row["success"].lower() == "true" for row in ours) else Exit.NOT_SOLVED
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _find_files(paths: list[Path]) -> dict[str, Path]:
    """Each model once, by its name in the CSV file."""
    if not _SHELL_EXPANDS_WILDCARDS:
        paths = [match for path in paths for match in _matches(path) or [path]]
    if not any(os.path.lexists(path) for path in paths):
        raise UsageError(f"{paths[0]}: no such file or folder")
    found: dict[str, Path] = {}
    for path in paths:
        for file in sorted(_walk(path)) if os.path.isdir(path) else [path]:
            found.setdefault(os.path.abspath(file), file)
    if not found:
        raise UsageError(f"there are no .nl or .nl.gz files in {', '.join(map(str, paths))}")
    return {_key(text_cell(str(file))): file for file in found.values()}


def _matches(pattern: Path) -> list[Path]:
    """Only * and ? are wildcards: no name on Windows holds them, but one may hold brackets."""
    return sorted(map(Path, glob.glob(str(pattern).replace("[", "[[]"))))


def _key(file_cell: str) -> str:
    """On Windows, a row names the same model with either kind of slash."""
    return file_cell.replace(os.sep, "/")


def _walk(folder: Path) -> Iterator[Path]:
    unreadable: list[OSError] = []
    for parent, _, names in os.walk(folder, onerror=unreadable.append):
        yield from (Path(parent, n) for n in names if n.lower().endswith((".nl", ".nl.gz")))
    yield from (Path(error.filename) for error in unreadable)  # each gets an error row


def _solver_cell(settings: Settings) -> str:
    return f"pdip {__version__} {settings.signature()}".strip()


def _version_and_options(solver_cell: str) -> tuple[str, str]:
    version, _, options = solver_cell.removeprefix("pdip ").partition(" ")
    return version, options


def _reusable_rows(out: Path, files: dict[str, Path], settings: Settings) -> dict[str, Row]:
    """The earlier rows that still hold, and those of files that this run does not cover."""
    rows, solver = results.read_rows(out), _solver_cell(settings)
    for row in rows:
        if _version_and_options(row["solver"])[1] != settings.signature():
            raise UsageError(
                f"{out} holds results of `{row['solver']}`, but this run is `{solver}`; "
                "use the same options, change --out, or give --restart to discard them"
            )
    kept = {
        name: row
        for row in rows
        if (name := _key(row["file"])) not in files or _still_holds(row, files[name])
    }
    versions = {_version_and_options(row["solver"])[0] for row in kept.values()}
    if others := sorted(versions - {__version__}):
        note(
            f"{out} has rows that pdip {' and '.join(others)} wrote; they are kept, though "
            f"{__version__} may not give the same results. --restart solves them again"
        )
    return kept


def _still_holds(row: Row, path: Path) -> bool:
    try:
        return row["status"] != _ERROR and row["checksum"] == _checksum(path)
    except (OSError, UsageError):
        return False


def _checksum(path: Path) -> str:
    """Of the model and its files of names."""
    if path.exists() and not path.is_file():  # reading a pipe could wait for ever
        raise UsageError(f"{path}: not a file that can be read")
    companions = [Path(stub_of(path) + extension) for extension in (".col", ".row")]
    total = hashlib.sha256()
    for part in [path, *filter(Path.is_file, companions)]:
        with part.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return f"sha256:{total.hexdigest()[:32]}"


def _solve_all(
    paths: list[Path], settings: Settings, workers: int, record: Callable[[Row], None]
) -> None:
    """Call `record`, on this thread, with each row as it is ready."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([pool.submit(_solve_one, p, settings, stop) for p in paths]):
            record(future.result())
    finally:
        stop.set()  # only this thread sees Ctrl-C; the solves that it cuts short get no row
        pool.shutdown(cancel_futures=True)


def _solve_one(path: Path, settings: Settings, stop: threading.Event) -> Row:
    started = time.perf_counter()
    row = {"file": text_cell(str(path)), "solver": _solver_cell(settings)}
    try:
        # Summed first, so that a file that changes during the solve is solved again next time.
        row["checksum"] = _checksum(path)
        model = read_nl_file(path)
        result = solve_model(model, settings, callback=lambda iterate: stop.is_set())
    except Exception as error:  # whatever is wrong with one file, the others go on
        row |= {"status": _ERROR, "success": "False"}
        message = explain(error)
    else:
        row |= {
            "status": result.status.name,
            "success": str(result.success),
            "objective": repr(result.fun) if math.isfinite(result.fun) else "",
            "iterations": str(result.nit),
            "violation": f"{result.violation:.3e}",
            "optimality": f"{result.optimality:.3e}",
            "variables": str(model.problem.n),
            "rows": str(model.problem.m),
        }
        message = result.message
    row["message"] = text_cell(message[:_LONGEST_MESSAGE])
    row["seconds"] = f"{time.perf_counter() - started:.4f}"
    return row
