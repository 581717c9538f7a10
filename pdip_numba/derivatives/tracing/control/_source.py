"""Find the syntax tree of a function, and compile another in its place."""

import ast
import dis
import linecache
from types import CodeType
from typing import Any

Function = ast.FunctionDef | ast.Lambda

# These differ with what else the module holds, and not with what the function does.
_INCIDENTAL = frozenset({"PUSH_NULL", "EXTENDED_ARG", "NOP", "COPY_FREE_VARS"})


def compiled_like(tree: Function, code: CodeType) -> CodeType:
    """`tree`, with the same free variables as `code`."""
    outer: Any = ast.parse(f"def outer({', '.join(code.co_freevars)}): pass")
    outer.body[0].body = [
        ast.copy_location(ast.Expr(tree), tree) if isinstance(tree, ast.Lambda) else tree
    ]
    module = compile(outer, code.co_filename, "exec", dont_inherit=True)
    return _functions_in(_functions_in(module)[0])[-1]


def _functions_in(code: CodeType) -> list[CodeType]:
    return [item for item in code.co_consts if isinstance(item, CodeType)]


def _meaning(code: CodeType) -> list[Any]:
    found: list[Any] = [code.co_varnames, code.co_freevars]
    for step in dis.get_instructions(code):
        if step.opname not in _INCIDENTAL:
            value = None if step.opcode in dis.hasjrel else step.argval
            value = _meaning(value) if isinstance(value, CodeType) else value
            found.append((step.opname.replace("METHOD", "ATTR"), value))
    return found


def _last_line(code: CodeType) -> int:
    lines = [end or 0 for _, end, _, _ in code.co_positions()]
    return max(code.co_firstlineno, *lines, *map(_last_line, _functions_in(code)))


def _candidates(code: CodeType, lines: list[str]) -> list[Function]:
    first = code.co_firstlineno
    if code.co_name != "<lambda>":  # its own lines are quicker to parse than the whole file
        own = "".join(lines[first - 1 : _last_line(code)])
        header = "if 1:\n" if own[:1].isspace() else ""
        try:
            found: Any = ast.parse("\n" * (first - 1 - bool(header)) + header + own).body[0]
            return [found.body[0] if header else found]
        except (SyntaxError, IndexError):
            pass
    return [
        tree
        for tree in ast.walk(ast.parse("".join(lines)))
        if isinstance(tree, Function)
        and first == min(k.lineno for k in [tree, *getattr(tree, "decorator_list", ())])
    ]


def tree_of(code: CodeType) -> Function | None:
    """None unless its source is at hand, and still compiles to the same instructions."""
    try:
        for tree in _candidates(code, linecache.getlines(code.co_filename)):
            if not isinstance(tree, Function):
                continue
            # The sandbox keeps the defaults, and these may hold functions of their own.
            tree.args.defaults, tree.args.kw_defaults = [], [None] * len(tree.args.kwonlyargs)
            if isinstance(tree, ast.FunctionDef):
                tree.decorator_list = []
                if tree.name not in code.co_freevars:  # or it would be one, if it calls itself
                    tree.name = f"<{tree.name}>"
            other = compiled_like(tree, code)
            if other == code or _meaning(other) == _meaning(code):
                return tree
    except (SyntaxError, ValueError, RecursionError):
        pass
    return None
