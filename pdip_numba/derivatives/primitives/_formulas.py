"""The table's derivatives as straight-line programs, which both engines are built from.

A formula is parsed into a tree: a number, an operand's name, or ``(operation, left, right)``.
"""

import ast
import functools
import math
from typing import Any, NamedTuple

from pdip_numba.derivatives.primitives._table import Op

Tree = Any
# The partial derivatives of an operation: by a and by b; then twice by a, mixed, and twice by b.
PARTIALS = 5
FIRST_LINE = 3  # the register of a program's first line; a, b and the value y come before it
_OPERATORS = {ast.Add: Op.ADD, ast.Sub: Op.SUBTRACT, ast.Mult: Op.MULTIPLY, ast.Div: Op.DIVIDE}
_FOLDED = {
    Op.ADD: lambda a, b: a + b,
    Op.SUBTRACT: lambda a, b: a - b,
    Op.MULTIPLY: lambda a, b: a * b,
    Op.DIVIDE: lambda a, b: a / b,
    Op.NEGATIVE: lambda a, b: -a,
    Op.SQRT: lambda a, b: math.sqrt(a),
}


class Line(NamedTuple):
    """Its operands are registers. `Op.INPUT` copies one, and `Op.CONSTANT` gives the `number`."""

    op: Op
    left: int = 0
    right: int = 0
    number: float = 0.0


def _tree(op: Op, a: Tree, b: Tree = None) -> Tree:
    """Simplified, so that a derivative which is 0 is seen to be."""
    b = a if b is None else b
    if isinstance(a, float) and isinstance(b, float) and op in _FOLDED:
        return _FOLDED[op](a, b)
    if op == Op.MULTIPLY and (a in (0.0, 1.0) or b in (0.0, 1.0)):
        return 0.0 if 0.0 in (a, b) else b if a == 1.0 else a
    if op == Op.ADD and 0.0 in (a, b):
        return b if a == 0.0 else a
    return op, a, b


def _parsed(node: Any, names: dict[str, Tree]) -> Tree:
    if isinstance(node, ast.Constant):
        return float(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return names[node.id]
    if isinstance(node, ast.Call):
        op = Op[ast.unparse(node.func).upper()]
        return _tree(op, *(_parsed(operand, names) for operand in node.args))
    if isinstance(node, ast.UnaryOp):
        return _tree(Op.NEGATIVE, _parsed(node.operand, names))
    left, right = _parsed(node.left, names), _parsed(node.right, names)
    if not isinstance(node.op, ast.Pow):
        return _tree(_OPERATORS[type(node.op)], left, right)
    if right in (2.0, 3.0):
        return functools.reduce(functools.partial(_tree, Op.MULTIPLY), [left] * int(right))
    return _tree(Op.POWER, left, right)


def _formula(text: str | None, op: Op, a: Tree, b: Tree, **more: Tree) -> Tree:
    names = {"a": a, "b": b, "y": (op, a, b), "pi": math.pi, **more}
    return _parsed(ast.parse(text or "0", mode="eval").body, names)


def _derivative(tree: Tree, by: str) -> Tree:
    """The chain rule, with the table's own slopes."""
    if not isinstance(tree, tuple):
        return float(tree == by)
    op, *operands = tree
    total: Tree = 0.0
    for slope, operand in zip(op.rule.slopes, operands):
        term = _tree(Op.MULTIPLY, _formula(slope, op, *operands), _derivative(operand, by))
        total = _tree(Op.ADD, total, term)
    return total


def _trees(op: Op) -> list[Tree]:
    rule, operands = op.rule, ("a", "a" if op.rule.arity == 1 else "b")
    slopes = [_formula(text, op, *operands) for text in rule.slopes]
    curvatures = [_formula(text, op, *operands, s=slopes[-1]) for text in rule.curvatures]
    if not curvatures:
        pairs = [(0, "a"), (0, "b"), (1, "b")][: max(2 * len(slopes) - 1, 0)]
        curvatures = [_derivative(slopes[first], by) for first, by in pairs]
    return [*[*slopes, 0.0, 0.0][:2], *[*curvatures, 0.0, 0.0, 0.0][:3]]


def _lines(tree: Tree, op: Op) -> list[Line]:
    lines: list[Line] = []
    registers = {"a": 0, "b": 1, (op, "a", "a" if op.rule.arity == 1 else "b"): 2}

    def register(tree: Tree) -> int:
        if tree not in registers:
            if isinstance(tree, float):
                lines.append(Line(Op.CONSTANT, number=tree))
            else:
                lines.append(Line(tree[0], register(tree[1]), register(tree[2])))
            registers[tree] = FIRST_LINE + len(lines) - 1
        return registers[tree]

    result = register(tree)
    return lines or [Line(Op.INPUT, result, result)]


@functools.cache
def programs(op: Op) -> list[list[Line]]:
    """One for each of the `PARTIALS`. The last line gives it, and one that is 0 has no lines."""
    return [[] if tree == 0.0 else _lines(tree, op) for tree in _trees(op)]
