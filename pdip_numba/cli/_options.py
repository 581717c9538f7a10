"""``pdip options``, or ``pdip -=`` as AMPL's solvers spell it: list the ``key=value`` words."""

import argparse
import textwrap

from pdip_numba.cli._console import Exit
from pdip_numba.cli._settings import AMPL_OPTIONS
from pdip_numba.compat._ipopt._names import SYNONYMS
from pdip_numba.compat._ipopt._settings import FRONT_OPTIONS, SOLVER_OPTIONS

_NAME_WIDTH = 23


def meaning(name: str) -> str:
    """A solver option's meaning, choices and default, from its declaration."""
    field = SOLVER_OPTIONS[name]
    text, allowed = field.metadata["meaning"], field.metadata["allowed"]
    if isinstance(allowed, tuple):
        text += f" One of {', '.join(allowed)}."
    if isinstance(field.default, bool):
        return f"{text} Default: {'yes' if field.default else 'no'}."
    return text if field.default is None else f"{text} Default: {field.default}."


def run(arguments: argparse.Namespace) -> Exit:
    meanings = {name: meaning(name) for name in SOLVER_OPTIONS} | FRONT_OPTIONS | AMPL_OPTIONS
    meanings |= {synonym: f"The same as {name}." for synonym, name in SYNONYMS.items()}
    for name, text in meanings.items():
        first, later = name.ljust(_NAME_WIDTH), " " * _NAME_WIDTH
        print(textwrap.fill(text, 100, initial_indent=first, subsequent_indent=later))
    return Exit.SUCCESS
