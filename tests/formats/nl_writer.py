"""A small writer of .nl files, in text and in binary of either byte order, and a few models.

An expression is a number, a variable such as "v0", or a tuple of an operator code and operands.
"""

import dataclasses
import math
import struct

import numpy as np

INF = math.inf
FORMS = ("text", "little", "big")
ADD, SUB, MUL, DIV, POW, NEG, SIN, LOG, EXP, SUM = 0, 1, 2, 3, 5, 16, 41, 43, 44, 54
PIECEWISE = 64  # its operands are slopes with breakpoints between them, and then a variable
_LIST_OPERATORS = (11, 12, 54, 70, 71)


@dataclasses.dataclass
class Model:
    x0: list
    objectives: list = ()  # of (expression, {variable: coefficient}, maximise)
    rows: list = ()  # of (expression, {variable: coefficient}, lower, upper)
    bounds: list = None
    defined: list = ()  # of (expression, {variable: coefficient})
    duals: dict = None
    suffixes: list = ()  # of (kind, name, {index: value})
    options: str = "3 1 1 0"
    short_operators: bool = False  # the z form of a binary file

    def header(self, form="text"):
        arithmetic = FORMS.index(form)
        lines = [
            ("g" if form == "text" else "z" if self.short_operators else "b") + self.options,
            f" {len(self.x0)} {len(self.rows)} {len(self.objectives)} 0 0",
            f" {len(self.rows)} {len(self.objectives)}",
            " 0 0",
            " 0 0 0",
            f" 0 0 {arithmetic} 1",
            " 0 0 0 0 0",
            f" {sum(len(r[1]) for r in self.rows)} {sum(len(o[1]) for o in self.objectives)}",
            " 0 0",
            f" {len(self.defined)} 0 0 0 0",
        ]
        return "".join(f"{line}\t# a comment\n" for line in lines).encode()

    def segments(self, form="text"):
        short = "so" if self.short_operators else "s"
        return [b"".join(encode(line, form, short) for line in lines) for lines in self._segments()]

    def to_bytes(self, form="text"):
        return self.header(form) + b"".join(self.segments(form))

    def write(self, path, form="text"):
        path.write_bytes(self.to_bytes(form))
        return path

    def _segments(self):
        n = len(self.x0)
        for kind, name, values in self.suffixes:
            yield [("S", kind, len(values), name.encode()), *(("", *p) for p in values.items())]
        for k, (expression, linear) in enumerate(self.defined):
            yield [("V", n + k, len(linear), 0), *_pairs(linear), *_prefix(expression)]
        for i, row in enumerate(self.rows):
            yield [("C", i), *_prefix(row[0])]
        for i, (expression, _, maximise) in enumerate(self.objectives):
            yield [("O", i, int(maximise)), *_prefix(expression)]
        if self.duals is not None:
            yield [("d", len(self.duals)), *_pairs(self.duals)]
        yield [("x", n), *_pairs(dict(enumerate(self.x0)))]
        if self.rows:
            yield [("r",), *(_limits(*row[2:]) for row in self.rows)]
        yield [("b",), *(_limits(*pair) for pair in self.bounds or [(-INF, INF)] * n)]
        counts = np.bincount([j for row in self.rows for j in row[1]] + [n])[: n - 1]
        yield [("k", n - 1), *(("", total) for total in counts.cumsum().tolist())]
        for letter, functions in (("J", self.rows), ("G", self.objectives)):
            for i, (_, linear, *_) in enumerate(functions):
                if linear:
                    yield [(letter, i, len(linear)), *_pairs(linear)]


def encode(line, form, short="s"):
    """One line: a letter, then integers, floats and names. `short` letters take two bytes."""
    letter, *items = line
    if form == "text":
        words = (item.decode() if isinstance(item, bytes) else repr(item) for item in items)
        return (letter + " " * letter.isdigit() + " ".join(words) + "\n").encode()
    order, data = "<" if form == "little" else ">", letter.encode()
    for item in items:
        if isinstance(item, bytes):
            data += struct.pack(order + "i", len(item)) + item
        else:
            code = "d" if isinstance(item, float) else "h" if letter and letter in short else "i"
            data += struct.pack(order + code, item)
    return data


def _pairs(values):
    return [("", index, float(value)) for index, value in values.items()]


def _limits(lower, upper):
    lower, upper = float(lower), float(upper)
    if lower == upper:
        return ("4", lower)
    if lower == -INF:
        return ("3",) if upper == INF else ("1", upper)
    return ("2", lower) if upper == INF else ("0", lower, upper)


def _prefix(expression):
    stack = [expression]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            yield ("v", int(item[1:]))
        elif isinstance(item, tuple):
            yield ("o", item[0])
            if item[0] in _LIST_OPERATORS:
                yield ("", len(item) - 1)
            elif item[0] == PIECEWISE:
                yield ("", len(item) // 2)
            stack.extend(reversed(item[1:]))
        elif isinstance(item, int):  # AMPL packs whole numbers in its binary files
            yield ("s" if abs(item) < 2**15 else "l", item)
        else:
            yield ("n", float(item))


def minimise(expression, x0, **rest):
    return Model(x0, [(expression, {}, False)], **rest)


def every_segment():
    """With d = 2 x0 + x1 x2: min d^2 + sin(x0) + 3 x2, subject to five rows of the five kinds."""
    return Model(
        x0=[0.5, -1.25, 2.0],
        objectives=[((ADD, (POW, "v3", 2), (SIN, "v0")), {0: 0, 2: 3}, False)],
        rows=[
            ((EXP, "v3"), {0: 0, 1: 0, 2: 0}, -1.5, 40),
            ((SUM, (MUL, "v0", "v1"), -70000, 70000.5), {0: 1, 1: 0}, -INF, 8),
            (0, {1: -2.5}, -6, INF),
            (0, {2: 1}, -INF, INF),
            (0, {0: 1, 2: 1}, 1, 1),
        ],
        bounds=[(-4, 4), (-INF, 9), (-3, INF)],
        defined=[((MUL, "v1", "v2"), {0: 2})],
        duals={0: 0.25, 4: -2},
        suffixes=[(4, "scaling_factor", {0: 0.5, 2: 1e-3}), (1, "sstatus", {1: -3})],
    )


def production(maximise=True):
    """max 3x + 5y, or min -3x - 5y: the answer is (2, 6), and the prices are 0, 1.5 and 1."""
    sign = 1 if maximise else -1
    rows = [(0, {0: 1}, -INF, 4), (0, {1: 2}, -INF, 12), (0, {0: 3, 1: 2}, -INF, 18)]
    return Model([0, 0], [(0, {0: 3 * sign, 1: 5 * sign}, maximise)], rows, [(0, INF)] * 2)


def parabola(least):
    """Its least value is `least`, at x = 1."""
    return minimise((ADD, (POW, (SUB, "v0", 1), 2), least), [3])


def infeasible():
    rows = [(0, {0: 1, 1: 1}, -INF, -3), (0, {1: 1, 2: 1}, 2, INF)]
    return minimise(1, [-1.9, -0.6, -0.8], rows=rows, bounds=[(-2, 2)] * 3)
