"""``pdip STUB -AMPL``: the protocol by which AMPL, Pyomo and JuMP call a solver."""

import os
import time
from pathlib import Path

from pdip_numba._version import __version__
from pdip_numba.cli._console import Exit, UsageError, note
from pdip_numba.cli._ipopt._log import IterationLog, print_totals
from pdip_numba.cli._running import solve_model
from pdip_numba.cli._settings import TABLE_LEVEL, read_settings, split_phrases, split_words
from pdip_numba.formats._nl._files import stub_of
from pdip_numba.formats._nl._reader import CrossedLimitsError, NLFormatError, read_nl_file
from pdip_numba.formats._sol import CROSSED_LIMITS_CODE, write_sol, write_verdict
from pdip_numba.formats._text import one_line

_SOLVER = f"pdip {__version__}"


def run(words: list[str]) -> Exit:
    """Succeeds whenever a .sol file is written: clients take any other exit code for a crash."""
    if not words or not words[0]:
        raise UsageError("-AMPL needs a model: pdip STUB -AMPL [KEY=VALUE ...]")
    from_environment = split_phrases(os.environ.get("pdip_options", ""))
    settings = read_settings([*from_environment, *split_words(words[1:])])
    for text in settings.notes:
        note(text)
    source = _find_model(words[0])
    target = Path(stub_of(source) + ".sol")
    try:
        model = read_nl_file(source)
    except CrossedLimitsError as error:  # to a modeller this is an infeasible model
        headline = f"{_SOLVER}: INFEASIBLE. {error.fault}"
        write_verdict(target, error.header, CROSSED_LIMITS_CODE, [headline, *settings.notes])
        if settings.print_level > 0:
            print(one_line(headline))
        return Exit.SUCCESS
    except NLFormatError as error:
        raise UsageError(str(error)) from None

    if settings.print_level > 0:
        print(f"{_SOLVER}: {model.problem.n} variables, {model.problem.m} rows\n", flush=True)
    log = IterationLog() if settings.print_level >= TABLE_LEVEL else None
    started = time.perf_counter()
    result = solve_model(model, settings, callback=log)
    seconds = time.perf_counter() - started
    headline = f"{_SOLVER}: {result.status.name}. {result.message}"
    totals = f"Objective {result.fun:.10g} after {result.nit} iterations."
    write_sol(target, model, result, [headline, totals, *settings.notes])
    if settings.print_level > 0:
        print_totals(result, seconds)
    return Exit.SUCCESS


def _find_model(stub: str) -> Path:
    """AMPL leaves the extension out; Pyomo and JuMP give it."""
    candidates = [Path(stub + extension) for extension in (".nl", "", ".nl.gz")]
    missing = Path(stub) if stub.endswith((".nl", ".nl.gz")) else candidates[0]
    return next((path for path in candidates if path.is_file()), missing)
