"""What the engines ask of the table: an operation's traits, its value, and its derivatives."""

import functools
import importlib
import math  # noqa: F401 (the table's values use it)
import re
from typing import Any

import numpy as np

from pdip_numba._native import Floats, Indices, kernel
from pdip_numba._native.generated import constant_table, written_by
from pdip_numba._native.special import call_installed, install  # noqa: F401
from pdip_numba.derivatives.primitives._declaration import Trait
from pdip_numba.derivatives.primitives._formulas import FIRST_LINE, programs
from pdip_numba.derivatives.primitives._table import Op, hurwitz_zeta  # noqa: F401

BY_NUMBER = sorted(Op)
_TRAITS = np.array([op.traits for op in BY_NUMBER])
_traits = constant_table(Indices, lambda: _TRAITS)
_OF_NUMBERS = [op for op in BY_NUMBER if 0 < op.rule.arity <= 2]


@kernel(inline=True)
def has(op: int, trait: Trait) -> bool:
    return _traits()[op] & trait != 0


def flags(trait: Trait) -> Any:
    """By number, whether each operation has this trait. For NumPy to index."""
    return _TRAITS & trait != 0


def having(trait: Trait) -> frozenset[int]:
    return frozenset(np.flatnonzero(flags(trait)).tolist())


@functools.cache
def has_partials() -> Any:
    """By each of the `PARTIALS` and by number, whether an operation's is other than 0."""
    return np.array([[bool(lines) for lines in programs(op)] for op in BY_NUMBER]).T.copy()


@functools.cache
def make_available(op: Op) -> bool:
    """Find SciPy's functions for an operation and its derivatives. False if one is missing."""
    needed = [op]
    for each in needed:
        needed += {line.op for lines in programs(each) for line in lines} - set(needed)
    scipys = [each for each in needed if each.rule.arity and each.rule.value is None]
    module = importlib.import_module("scipy.special.cython_special") if scipys else None
    return all(install(each, module, each.name.lower(), each.rule.arity) for each in scipys)


def _value(op: Op, a: str = "a", b: str = "b") -> str:
    """As source, for operands of these names."""
    text = op.rule.value or f"call_installed({op:d}, {'(a,)' if op.rule.arity == 1 else '(a, b)'})"
    return re.sub(r"\b[ab]\b", lambda name: a if name[0] == "a" else b, text)


def _write_apply() -> str:
    own = [f"if op == {op:d}: return {_value(op)}" for op in _OF_NUMBERS if op.rule.value]
    scipys = "call_installed(op, (a,)) if has(op, Trait.UNARY) else call_installed(op, (a, b))"
    return "\n".join([*own, f"return {scipys}"])


@written_by(_write_apply)
def apply(op: int, a: float, b: float) -> float:
    """The value of one operation. Outside its domain that is NaN or inf, never an exception."""
    raise NotImplementedError


def _write_loops() -> str:
    loop = (
        "if op == {:d}:\n"
        "    for k in range(size):\n"
        "        a, b = left[k], right[k]\n"
        "        out[k] = {}\n"
        "    return True\n"
    )
    cheap = [op for op in _OF_NUMBERS if op.traits & Trait.CHEAP]
    return "".join(loop.format(op, _value(op)) for op in cheap) + "return False"


@written_by(_write_loops, vectorize=True)
def apply_to_vectors(op: int, out: Floats, left: Floats, right: Floats, size: int) -> bool:
    """For an operation that is `Trait.CHEAP`. False for any other."""
    raise NotImplementedError


def _write_partials() -> str:
    source = []
    for op in (op for op in _OF_NUMBERS if op.rule.slopes):
        source.append(f"if op == {op:d}:")
        names: dict[str, str] = {}  # of each value, which the five programs share
        results = []
        for lines in programs(op):
            registers = ["a", "b", "y"]
            for kind, left, right, number in lines:
                if kind == Op.CONSTANT or kind == Op.INPUT:
                    registers.append(f"({number})" if kind == Op.CONSTANT else registers[left])
                    continue
                # In a derivative, 0 times anything is 0.
                kind = Op.GUARDED_MULTIPLY if kind == Op.MULTIPLY else kind
                value = _value(kind, registers[left], registers[right])
                if value not in names:
                    names[value] = f"{op.name}_{len(names)}"
                    source.append(f"    {names[value]} = {value}")
                registers.append(names[value])
            results.append(registers[-1] if lines else "0.0")
        source.append(f"    return {', '.join(results)}")
    return "\n".join([*source, "return 0.0, 0.0, 0.0, 0.0, 0.0"])


@written_by(_write_partials)
def partials(op: int, a: float, b: float, y: float) -> tuple[float, float, float, float, float]:
    """As numbers, given the value y: by a and by b; then twice by a, mixed, and twice by b."""
    raise NotImplementedError


def _all_programs() -> list[Any]:
    return [lines for op in BY_NUMBER for lines in programs(op)]


def _all_lines() -> list[Any]:
    return [line for lines in _all_programs() for line in lines]


# The same programs for kernels that run them on expressions. Partial p of an operation starts at
# the line ``program_starts()[PARTIALS * op + p]``.
program_starts = constant_table(Indices, lambda: np.cumsum([0, *map(len, _all_programs())]))
line_words = constant_table(Indices, lambda: [word for line in _all_lines() for word in line[:3]])
line_numbers = constant_table(Floats, lambda: [line.number for line in _all_lines()])
most_registers = constant_table(Indices, lambda: [FIRST_LINE + max(map(len, _all_programs()))])
