"""Rewrite a function so that one run of it can take both sides of a branch, as AutoGraph does.

Statements become calls of `_statements.py`, which act as before unless their test is traced. A
`break`, `continue`, `return` or `raise` sets flags, under which the code after it runs. Only the
sandbox's copy of the function is rewritten.
"""

import ast
import functools
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import Any

from pdip_numba.derivatives.tracing.control._source import compiled_like, tree_of

CONTROL = "__control__"  # the name of `_statements` among the sandbox's builtins
_RETURNED, _RESULT = "<returned>", "<result>"
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LOOPS = (ast.For, ast.While)
_PURE_BUILTINS = frozenset("abs min max float int len range sum round pow".split())


@functools.lru_cache(256)
def rewritten(code: CodeType) -> CodeType:
    """The same code if its source is not at hand."""
    if (tree := tree_of(code)) is None:
        return code
    other = compiled_like(_Expressions().visit(_with_places(_Function(tree).tree)), code)
    names: Any = {"co_name": code.co_name, "co_qualname": code.co_qualname}
    return other.replace(**names) if other.co_freevars == code.co_freevars else code


def _with_places(tree: Any) -> Any:
    return ast.fix_missing_locations(tree)


def _within(trees: Any, *skipped: type) -> Iterator[Any]:
    """These and all their parts, but not the parts of inner functions and of `skipped` kinds."""
    pending = list(trees)
    while pending:
        yield (tree := pending.pop())
        if not isinstance(tree, (*_SCOPES, *skipped)):
            pending += ast.iter_child_nodes(tree)


def _has(trees: Any, kinds: Any, *skipped: type) -> bool:
    return any(isinstance(tree, kinds) for tree in _within(trees, *skipped))


def _load(name: str, *attributes: str) -> Any:
    found: Any = ast.Name(name, ast.Load())
    for attribute in attributes:
        found = ast.Attribute(found, attribute, ast.Load())
    return found


def _call(function: Any, *args: Any) -> Any:
    function = _load(CONTROL, function) if isinstance(function, str) else function
    return ast.Call(function, [k if isinstance(k, ast.expr) else ast.Constant(k) for k in args], [])


def _assign(names: str | tuple[str, ...], value: Any) -> Any:
    stored: Any = [
        ast.Name(name, ast.Store()) for name in ([names] if isinstance(names, str) else names)
    ]
    value = value if isinstance(value, ast.AST) else ast.Constant(value)
    return ast.Assign(
        [*stored] if isinstance(names, str) else [ast.Tuple(stored, ast.Store())], value
    )


def _later(value: Any) -> Any:
    return ast.copy_location(
        ast.Lambda(ast.arguments([], [], None, [], [], None, []), value), value
    )


def _may_change_objects(tree: Any) -> bool:
    if isinstance(tree, ast.Call):
        return not (isinstance(tree.func, ast.Name) and tree.func.id in _PURE_BUILTINS)
    is_stored = isinstance(getattr(tree, "ctx", None), ast.Store | ast.Del)
    return isinstance(tree, ast.AugAssign) or (
        is_stored and not isinstance(tree, ast.Name | ast.Tuple)
    )


class _Function:
    """The rewriting of one function's statements."""

    def __init__(self, tree: Any) -> None:
        self.tree, self._numbers = tree, itertools.count()
        self._loops: list[tuple[str, str]] = []  # the flags for `break` and for `continue`
        self._helpers: set[str] = set()
        if isinstance(tree, ast.Lambda) or _has(tree.body, (ast.Yield, ast.YieldFrom, ast.Await)):
            return
        declared = [k for k in _within(tree.body) if isinstance(k, ast.Global | ast.Nonlocal)]
        start = [_assign(_RETURNED, False), _assign(_RESULT, _load(CONTROL, "UNBOUND"))]
        end = ast.Return(_call("result", _load(_RESULT)))
        tree.body = [*declared, *start, *self._block(tree.body), end]

    def _helper(self) -> str:
        self._helpers.add(name := f"<{next(self._numbers)}>")
        return name

    def _names(self, trees: list[Any]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Those that this code assigns, and those through which it may change an object."""
        names = [k for k in _within(trees, *_COMPREHENSIONS) if isinstance(k, ast.Name)]
        assigned = {k.id for k in names if not isinstance(k.ctx, ast.Load)} - self._helpers
        mentioned: set[str] = set()
        for tree in (part for own in trees for part in ast.walk(own)):
            if isinstance(tree, ast.AugAssign):
                tree = tree.target
            elif not _may_change_objects(tree) or self._is_ours(tree):
                continue
            mentioned |= {k.id for k in ast.walk(tree) if isinstance(k, ast.Name)}
        return tuple(sorted(assigned)), tuple(sorted(mentioned - self._helpers - {CONTROL}))

    def _is_ours(self, tree: Any) -> bool:
        owner = getattr(getattr(getattr(tree, "func", None), "value", None), "id", None)
        return owner == CONTROL or owner in self._helpers

    def _block(self, statements: list[Any]) -> list[Any]:
        done: list[Any] = []
        for k, statement in enumerate(statements):
            may_leave = _has([statement], (ast.Return, ast.Raise, ast.Assert)) or _has(
                [statement], (ast.Break, ast.Continue), *_LOOPS
            )
            done += [ast.copy_location(new, statement) for new in self._statement(statement)]
            if may_leave and statements[k + 1 :]:
                flag = self._loops[-1][1] if self._loops else _RETURNED
                rest = self._fork(_load(flag), [], self._block(statements[k + 1 :]), True)
                return done + [ast.copy_location(new, statements[k + 1]) for new in rest]
        return done

    def _statement(self, tree: Any) -> list[Any]:
        if isinstance(tree, ast.If):
            ends_loop = bool(self._loops) and _has([tree], (ast.Break, ast.Return), *_LOOPS)
            return self._fork(
                tree.test, self._block(tree.body), self._block(tree.orelse), ends_loop
            )
        if isinstance(tree, _LOOPS):
            return self._loop(tree)
        if isinstance(tree, ast.Assert):
            error = ast.copy_location(ast.Raise(_load("AssertionError"), None), tree)
            return self._fork(tree.test, [], self._statement(error), False)
        if isinstance(tree, ast.Return | ast.Raise):
            flags = [_RETURNED, *(flag for pair in self._loops for flag in pair)]
            if isinstance(tree, ast.Raise):
                kind = getattr(getattr(tree.exc, "func", tree.exc), "id", "")
                first: Any = ast.If(_call("raises", kind), [tree], [])
            else:
                first = _assign(_RESULT, tree.value)
            return [first, *(_assign(flag, True) for flag in flags)]
        if isinstance(tree, ast.Break | ast.Continue):
            return [
                _assign(flag, True) for flag in self._loops[-1][isinstance(tree, ast.Continue) :]
            ]
        if isinstance(tree, ast.Global | ast.Nonlocal):  # they have moved to the top
            return [ast.Pass()]
        if isinstance(tree, ast.FunctionDef):
            return [_Function(tree).tree]
        for part in (
            ()
            if isinstance(tree, _SCOPES)
            else [tree, *getattr(tree, "handlers", ()), *getattr(tree, "cases", ())]
        ):
            for field in "body", "orelse", "finalbody":
                if getattr(part, field, None):
                    setattr(part, field, self._block(getattr(part, field)))
        return [tree]

    def _fork(self, test: Any, first: list[Any], second: list[Any], ends_loop: bool) -> list[Any]:
        name, (assigned, mentioned) = self._helper(), self._names(first + second)

        def if_traced(method: str) -> Any:
            return ast.If(
                _load(name, "is_traced"), [_assign(assigned, _call(_load(name, method)))], []
            )

        return [
            _assign(name, _call("fork", test, assigned, mentioned, ends_loop)),
            ast.If(_load(name, "takes_first"), first or [ast.Pass()], []),
            if_traced("switch"),
            ast.If(_load(name, "takes_second"), second or [ast.Pass()], []),
            if_traced("join"),
        ]

    def _loop(self, tree: Any) -> list[Any]:
        number = next(self._numbers)
        broke, skips, is_for = (
            f"<break {number}>",
            f"<continue {number}>",
            isinstance(tree, ast.For),
        )
        may_end = _has(tree.body, ast.Break, *_LOOPS) or _has(
            tree.body, (ast.Return, ast.Raise, ast.Assert)
        )
        counts_only = is_for and _only_counts(tree)
        self._loops.append((broke, skips))
        body = [_assign(skips, False), *self._block(tree.body)]
        self._loops.pop()
        otherwise = self._block(tree.orelse)
        if is_for and not may_end:
            tree.body, tree.orelse = body, otherwise
            return [tree]
        name, test = self._helper(), _call("negate", _load(broke))
        if is_for:
            body.insert(0, ast.Assign([tree.target], _load(name, "item")))
        else:
            test = _call("also", test, _later(tree.test))
        assigned, mentioned = self._names([*body, test])
        items = tree.iter if is_for else _load(CONTROL, "UNBOUND")
        turn = [
            ast.If(
                _call(_load(name, method), *args), [_assign(assigned, _load(name, "values"))], []
            )
            for method, args in (("must_join", ()), ("turn", [test]))
        ]
        leave = ast.If(_load(name, "is_over"), [ast.Break()], [])
        return [
            _assign(broke, False),
            _assign(name, _call("Loop", items, assigned, mentioned, counts_only)),
            ast.While(ast.Constant(True), [*turn, leave, *body], []),
            *(self._fork(_load(broke), [], otherwise, True) if otherwise else ()),
        ]


def _only_counts(loop: ast.For) -> bool:
    """Whether a traced number would do for the item, and the loop makes no list grow."""
    if not isinstance(loop.target, ast.Name):
        return False
    for tree in (part for own in loop.body for part in ast.walk(own)):
        if isinstance(tree, ast.Attribute) and tree.attr in ("append", "extend"):
            return False
        if isinstance(tree, ast.Subscript | ast.For | ast.comprehension):
            needs_whole = tree.slice if isinstance(tree, ast.Subscript) else tree.iter
            if any(getattr(k, "id", None) == loop.target.id for k in ast.walk(needs_whole)):
                return False
    return True


class _Expressions(ast.NodeTransformer):
    def generic_visit(self, tree: Any) -> Any:
        tree = super().generic_visit(tree)
        rewrite = getattr(self, f"_{type(tree).__name__.lower()}", None)
        if rewrite is None or _has([tree], (ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await)):
            return tree
        return _with_places(ast.copy_location(rewrite(tree), tree))

    def _ifexp(self, tree: ast.IfExp) -> Any:
        return _call("choose", tree.test, _later(tree.body), _later(tree.orelse))

    def _boolop(self, tree: ast.BoolOp) -> Any:
        name = "also" if isinstance(tree.op, ast.And) else "either"
        return functools.reduce(lambda a, b: _call(name, a, _later(b)), tree.values)

    def _unaryop(self, tree: ast.UnaryOp) -> Any:
        return _call("negate", tree.operand) if isinstance(tree.op, ast.Not) else tree

    def _compare(self, tree: ast.Compare) -> Any:
        pairs = zip([tree.left, *tree.comparators], tree.ops, tree.comparators)
        links: Any = [ast.copy_location(ast.Compare(a, [op], [b]), tree) for a, op, b in pairs]
        return self._boolop(ast.BoolOp(ast.And(), links))

    def _subscript(self, tree: ast.Subscript) -> Any:
        is_plain = isinstance(tree.slice, ast.Constant | ast.Slice | ast.Tuple)
        if is_plain or not isinstance(tree.ctx, ast.Load):
            return tree
        return _call("item", tree.value, tree.slice)

    def _call(self, tree: ast.Call) -> Any:
        """In ``sum(a for ... if test)``, what the test leaves out is 0."""
        items = tree.args[0] if getattr(tree.func, "id", None) == "sum" and tree.args else None
        if isinstance(items, ast.GeneratorExp | ast.ListComp):
            zero = ast.copy_location(ast.Constant(0), tree)
            while tests := items.generators[-1].ifs:
                choice = self._ifexp(ast.IfExp(tests.pop(), items.elt, zero))
                items.elt = ast.copy_location(choice, tree)
        return tree
