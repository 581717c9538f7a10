"""``pdip solve``: one model, for a person or, with ``--json``, for a program."""

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdip_numba.cli._console import Exit, UsageError, note
from pdip_numba.cli._report import as_json, conflict_record, print_tables
from pdip_numba.cli._running import limits_of, refuse_log_over_model, solve_with_log
from pdip_numba.cli._settings import Settings
from pdip_numba.compat._ipopt._log import SOLVER, open_log
from pdip_numba.compat._ipopt._settings import TABLE_LEVEL
from pdip_numba.formats._nl._reader import NLFormatError, read_nl_file
from pdip_numba.formats._text import one_line
from pdip_numba.options import Options
from pdip_numba.problem import Problem
from pdip_numba.reporting._plotting import picture_formats
from pdip_numba.result import Result

if TYPE_CHECKING:
    from pdip_numba.conflict import Conflict


def run(arguments: argparse.Namespace) -> Exit:
    settings, (path, *others) = arguments.settings, arguments.paths
    if others:
        raise UsageError(
            f"solve takes one model, and {str(others[0])!r} is not a KEY=VALUE option; "
            "`pdip batch` solves several"
        )
    if arguments.plot is not None:
        _check_picture(arguments.plot)
    refuse_log_over_model(path, settings)
    if settings.version and not arguments.json:  # the JSON has it anyway
        print(SOLVER)
    for text in settings.notes:
        note(text)
    try:
        model = read_nl_file(path, objno=settings.objno)
    except NLFormatError as error:
        raise UsageError(str(error)) from None
    problem = model.problem
    is_for_people = settings.print_level > 0 and not arguments.json
    verbose = is_for_people and settings.print_level >= TABLE_LEVEL and not arguments.quiet
    if is_for_people:
        aim = "maximise" if problem.maximize else "minimise"
        aim = aim if model.header.objectives and model.objno else "no objective"
        print(f"{one_line(str(path))}: {problem.n} variables, {problem.m} rows, {aim}", flush=True)

    started = time.perf_counter()
    with open_log(settings, on_screen=False) as log:
        history = arguments.plot is not None
        result = solve_with_log(model, settings, log, verbose=verbose, history=history)
    seconds = time.perf_counter() - started
    if is_for_people:
        if not verbose:  # a verbose solve ends with this summary
            print(result)
        print_tables(problem, result, arguments.all)
    more: dict[str, Any] = {}
    if arguments.conflict:
        conflict = _find_conflict(problem, result, settings, started)
        more["conflict"] = None if conflict is None else conflict_record(problem, conflict)
        if conflict is not None and not arguments.json:
            print(f"\n{conflict}" if is_for_people else conflict)
    if arguments.json:
        print(as_json(path, problem, result, seconds, more))
    if arguments.plot is not None:
        if result.history:
            result.plot(arguments.plot)
        else:
            note(f"{arguments.plot} was not drawn: the solve ended before its first iterate")
    return Exit.SUCCESS if result.success else Exit.NOT_SOLVED


def _find_conflict(
    problem: Problem, result: Result, settings: Settings, started: float
) -> "Conflict | None":
    from pdip_numba.conflict._find import conflict_behind  # it loads SciPy, which is slow

    options, limits = Options(**settings.options), limits_of(problem, settings)
    try:
        return conflict_behind(result, problem, options, started, **limits)
    except RuntimeError as error:
        note(f"--conflict {error}")
        return None


def _check_picture(path: Path) -> None:
    """Find out before a long solve, not after it, that the picture cannot be made."""
    try:
        formats = picture_formats()
    except ImportError as error:
        raise UsageError(str(error)) from None
    if path.suffix[1:].lower() not in formats:
        raise UsageError(f"--plot {path}: the name must end in a format such as .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise UsageError(f"--plot {path}: there is no folder {path.parent}")
