"""``pdip STUB -AMPL``: the protocol by which AMPL, Pyomo and JuMP call a solver."""

import os
from pathlib import Path

from pdip_numba.cli._console import Exit, UsageError, note
from pdip_numba.cli._running import refuse_log_over_model, solve_with_log
from pdip_numba.cli._settings import read_settings, split_words
from pdip_numba.compat._ipopt._log import SOLVER, open_log
from pdip_numba.compat._ipopt._settings import split_phrases
from pdip_numba.formats._nl._files import stub_of
from pdip_numba.formats._nl._reader import CrossedLimitsError, NLFormatError, read_nl_file
from pdip_numba.formats._sol import write_crossed_limits, write_sol
from pdip_numba.formats._text import one_line


def run(words: list[str]) -> Exit:
    """Succeeds whenever a .sol file is written: clients take any other exit code for a crash."""
    if not words or not words[0]:
        raise UsageError("-AMPL needs a model: pdip STUB -AMPL [KEY=VALUE ...]")
    from_environment = split_phrases(os.environ.get("pdip_options", ""))
    settings = read_settings([*from_environment, *split_words(words[1:])])
    if settings.version:
        print(SOLVER)
    for text in settings.notes:
        note(text)
    source = _find_model(words[0])
    target = Path(stub_of(source) + ".sol")
    refuse_log_over_model(source, settings)
    try:
        model = read_nl_file(source, objno=settings.objno)
    except CrossedLimitsError as error:  # to a modeller this is an infeasible model
        headline = f"{SOLVER}: INFEASIBLE. {error.fault}"
        with open_log(settings) as log:
            write_crossed_limits(target, error, headline, settings.notes)
            log.write(one_line(headline))
        return Exit.SUCCESS
    except NLFormatError as error:
        raise UsageError(str(error)) from None

    with open_log(settings) as log:
        result = solve_with_log(model, settings, log)
    headline = f"{SOLVER}: {result.status.name}. {result.message}"
    totals = f"Objective {result.fun:.10g} after {result.nit} iterations."
    write_sol(target, model, result, headline, [totals, *settings.notes])
    return Exit.SUCCESS


def _find_model(stub: str) -> Path:
    """AMPL leaves the extension out; Pyomo and JuMP give it."""
    candidates = [Path(stub + extension) for extension in (".nl", "", ".nl.gz")]
    missing = Path(stub) if stub.endswith((".nl", ".nl.gz")) else candidates[0]
    return next((path for path in candidates if path.is_file()), missing)
