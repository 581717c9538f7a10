"""MATLAB's arithmetic on constants, such as ``135/sqrt(3)``, which some case files hold."""

import math
import re

import numpy as np

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"(\s*)({_NUMBER}|\w+|\S)")
_CONSTANTS = {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "pi": math.pi}


def numbers_in(text: str) -> list[float]:
    """The entries of one row of a table, which spaces or commas separate."""
    row, entries = _Row(text.rstrip()), []
    try:
        with np.errstate(divide="ignore", over="ignore", under="ignore", invalid="raise"):
            while row.next:
                entries.append(float(row.sum(in_brackets=False)))
                if row.next == ",":
                    row.take()
                elif row.next and not row.is_spaced():
                    raise ValueError(f"{row.next!r} cannot follow a number")
    except (FloatingPointError, RecursionError):
        raise ValueError(f"{text.strip()[:40]!r} does not give real numbers") from None
    return entries


class _Row:
    """A parser with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self._tokens = [*_TOKEN.findall(text), ("", ""), ("", "")]
        self._place = 0

    @property
    def next(self) -> str:
        return self._tokens[self._place][1]

    def take(self) -> str:
        self._place += 1
        return self._tokens[self._place - 1][1]

    def is_spaced(self, ahead: int = 0) -> bool:
        return bool(self._tokens[self._place + ahead][0])

    def sum(self, in_brackets: bool) -> np.float64:
        value = self._product()
        while self.next in ("+", "-"):
            if not in_brackets and self.is_spaced() and not self.is_spaced(1):
                break  # `1 -2` is two entries, while `1 - 2` and `1-2` are one
            value = value + self._sign() * self._product()
        return value

    def _product(self) -> np.float64:
        value = self._power()
        while self.next in ("*", "/"):
            value = value * self._power() if self.take() == "*" else value / self._power()
        return value

    def _power(self) -> np.float64:
        sign, value = self._sign(), self._operand()
        while self.next == "^":
            self.take()
            value = value ** (self._sign() * self._operand())
        return sign * value

    def _sign(self) -> float:
        sign = 1.0
        while self.next in ("+", "-"):
            sign *= -1.0 if self.take() == "-" else 1.0
        return sign

    def _operand(self) -> np.float64:
        token = self.take()
        if token == "sqrt" and self.next == "(":
            return np.sqrt(self._operand())
        if token == "(":
            value = self.sum(in_brackets=True)
            if self.take() != ")":
                raise ValueError("a bracket is not closed")
            return value
        if token in _CONSTANTS:
            return np.float64(_CONSTANTS[token])
        if not re.fullmatch(_NUMBER, token):
            raise ValueError(f"{token!r} is not a number" if token else "a number is missing")
        return np.float64(token.lower().replace("d", "e"))
