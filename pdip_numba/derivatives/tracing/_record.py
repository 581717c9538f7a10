"""The list of operations that one call of a function performs, and the way to give up on it.

A traced array keeps its entries in *cells*: an ordinary float64 array in which a constant is
itself, and a value that depends on the inputs is a quiet NaN whose low bits are its node number.
NumPy can therefore index, reshape and stack cells, with its own rules for views. It must never do
arithmetic on them. A complex array has a cell in each part of each entry.
"""

import enum
import math
import os
import struct
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from traceback import walk_stack
from types import CodeType, FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pdip_numba._native import Floats, Indices
from pdip_numba.derivatives.arrays._steps import (
    COMPARISONS,
    FIRST_ARRAY_NODE,
    Call,
    Columns,
    Gather,
    Inverse,
    Map,
    Product,
    Run,
    Step,
    is_condition,
    nodes_in,
)
from pdip_numba.derivatives.primitives import Trait, flags
from pdip_numba.derivatives.tracing._nodes import NodeList
from pdip_numba.derivatives.tracing.building._effort import NODES_PER_OPERATION, PUT_OFF, Effort
from pdip_numba.derivatives.tracing.reuse._reads import Reads

MAX_RECORDED = 20_000_000  # single nodes, or entries of one array
LONG, _ALWAYS_LONG = 128, 2048  # entries; a step costs about as much as LONG nodes of a graph
DATA_LENGTH = 16  # an array this many times as long as x runs over data, not over a structure
_MAX_IN_STEPS = 1_000_000_000
SANDBOX_MARK = "__traced_copy__"  # a key in the globals of the user's functions as they are traced
WRITES_OUTSIDE = "it writes to an array that outlives the call"
_TAG = 0x7FFC5EED  # the high half of a cell that holds a node
_COMPARES, _IS_COMPUTED = flags(Trait.COMPARES), flags(Trait.COMPUTED)
_AS_BITS, _AS_FLOAT = struct.Struct("q"), struct.Struct("d")


class Untraceable(BaseException):
    """Ends a trace. It is not an `Exception`, so that library code does not catch it."""


class Kinks(enum.IntEnum):
    """The worst that a function has."""

    NONE = 0
    REMOTE = 1  # such as a guard against overflow
    LIKELY = 2  # at the solution, so the solver should be able to smooth it


class ZeroSigns(enum.IntEnum):
    """What became of the signs of complex numbers' zero parts, which choose a branch cut's side."""

    RIGHT = 0
    DROPPED = 1  # by the quick rules, which skip such parts
    NEEDED = 2  # so the function must be recorded again
    KEPT = 3


@dataclass
class Rewriting:
    """Which of the user's code is rewritten to join its branches (see `control`)."""

    is_allowed: bool = True
    branching: set[CodeType] = field(default_factory=set)  # code that was seen to branch
    needed: set[CodeType] = field(default_factory=set)  # code that cannot be traced otherwise
    chosen: set[CodeType] = field(default_factory=set)
    loop_entries: list[int] = field(default_factory=list)  # whether each compiled loop is entered

    @property
    def is_wanted(self) -> bool:
        return self.is_allowed and not self.needed <= self.chosen


@dataclass
class Branches:
    """One run of a function: the `answers` to its branches, and the `conditions` that they had."""

    rewriting: Rewriting = field(default_factory=Rewriting)
    answers: list[bool] = field(default_factory=list)
    conditions: list[int] = field(default_factory=list)
    sites: list[tuple[CodeType, int]] = field(default_factory=list)  # of the branches, in the code
    path: list[int] = field(default_factory=list)  # all of these hold where the run now is
    errors: list[int] = field(default_factory=list)  # where one holds, the real function raises


class Mark(NamedTuple):
    """How far a recording has come."""

    size: int
    constants: int
    steps: int
    next_node: int
    long: int
    kinks: Kinks


class Recording(NodeList):
    """Single nodes, the first of which are the variables and the parameters, and `steps`."""

    def __init__(self, variables: int, parameters: int, reads: Reads) -> None:
        super().__init__(variables + parameters)
        self.variables, self.reads = variables, reads
        self.start: Floats = np.zeros(variables + parameters)  # see `numbers_at_start`
        self.limit, self._why_limited = MAX_RECORDED, ""
        self.refusal: str | None = None  # kept here in case the exception is swallowed
        self.has_conditions, self.branches = False, Branches()
        self.depth = 0  # of the functions that routines call back, one within another
        self.inner_functions: dict[Any, Any] = {}  # the constants of each that was, by its form
        self.takes_indices = False  # whether some parameters are integers; see `_indexing`
        self.has_effects = self.copies_arrays = False  # see `sandbox._effects`
        self.outer_lists: set[int] = set()  # the ids of the sandbox's copies of the user's lists
        self.kinks, self.worst_kink = Kinks.NONE, Kinks.LIKELY  # what one counts as, for now
        self.maxima: dict[int, Any] = {}  # likely kinks, by first node: what each is the maximum of
        self._shifted: set[Any] = set()
        # From this length on an operation is a step. Until the model shows that it has data, arrays
        # about as long as x stay single nodes, which is what a tape would need them to be.
        self.long = min(max(LONG, DATA_LENGTH * variables), _ALWAYS_LONG)
        self.operations = 0  # that rules have recorded, each of which takes Python a while
        self.effort: Effort | None = None
        self.most_operations, self._has_reserve = math.inf, True
        self.shortest_step = LONG  # once it has shown that
        self.steps: list[Step] = []
        self.factors: list[Any] = []  # large Cholesky factors, to be recognised where they are used
        self.catches_failed_factors, self.zero_signs = False, ZeroSigns.RIGHT
        self.last_pivots: list[Floats] = []  # of all Cholesky factors; NaN where one fails
        self.rewinds = 0
        self._firsts: list[int] = []
        self._next_node = FIRST_ARRAY_NODE
        self._repeatable: dict[Any, Step] = {}
        self._copies: dict[Any, Floats] = {}

    def require_room(self, count: int) -> None:
        if self.size + count > MAX_RECORDED:
            refuse(f"it takes more than {MAX_RECORDED:,} operations")
        if count == 1 and self.size >= self.limit:
            refuse(self._why_limited)
        self.limit = min(self.limit + count, MAX_RECORDED)  # many at once are no loop

    @property
    def limits_loops(self) -> bool:
        return bool(self._why_limited)

    def limit_loops(self, nodes: int, why: str) -> None:
        """Give up after this many more nodes that are made one at a time."""
        self.limit, self._why_limited = min(self.limit, self.size + nodes), why

    def call_rule(self, rule: Callable[..., Any], *args: Any) -> Any:
        """For a library's function that the user's code calls, within what the `effort` allows."""
        if (effort := self.effort) is None or self.most_operations < math.inf:
            return rule(*args)
        self.most_operations = allowed = self.operations + effort.allowance(self.variables)
        size = self.size
        try:
            return rule(*args)
        finally:
            nodes = (self.size - size) / NODES_PER_OPERATION
            effort.excess += max(0.0, self.operations + nodes - allowed)
            self.most_operations, self._has_reserve = math.inf, True

    def require_time(self) -> None:
        """Called once a rule has taken its `most_operations`."""
        assert self.effort is not None
        if self._has_reserve:
            data = [value for value in self.reads.opened.values() if isinstance(value, np.ndarray)]
            entries = sum(each.size for each in data) + sum(step.size for step in self.steps)
            self.most_operations += self.effort.reserve(self.variables, entries)
            self._has_reserve = False
        if self.operations > self.most_operations:
            self.effort.put_off_recording(self.variables)
            refuse(PUT_OFF, "")

    def require_room_for_step(self, size: int) -> None:
        if size > MAX_RECORDED:
            refuse(f"one array takes more than {MAX_RECORDED:,} operations")
        if self._next_node + size > FIRST_ARRAY_NODE + _MAX_IN_STEPS:
            refuse(f"its arrays take more than {_MAX_IN_STEPS:,} operations")

    def add_step(self, step: Step) -> Floats:
        """The cells of its result. A repeated step, such as ``X @ w``, gives the same ones."""
        key = _key_of(step)
        if (known := self._repeatable.get(key)) is None:
            self.require_room_for_step(step.size)
            step.first, step.scalars_before = self._next_node, self.size
            self._next_node += step.size
            if not isinstance(step, Call) or step.size >= LONG:  # a short call is no sign of data
                self.long = self.shortest_step
            self.steps.append(known := step)
            self._firsts.append(step.first)
            self._repeatable[key] = step
        first = _TAG << 32 | known.first
        return np.arange(first, first + step.size, dtype=np.int64).view(np.float64)

    @property
    def is_inner(self) -> bool:
        return self.depth > 0

    def mark(self) -> Mark:
        counts = self.size, len(self._constants), len(self.steps), self._next_node
        return Mark(*counts, self.long, self.kinks)

    def require_plain_data(self) -> None:
        """Data that are inputs have their places in the recording, so it cannot be rewound."""
        if self.reads.prologue is not None:
            refuse("its data must be constants")

    def rewind(self, mark: Mark) -> None:
        """Forget all that was recorded after `mark`."""
        self.truncate(mark.size, mark.constants)
        self._next_node, self.long, self.kinks = mark.next_node, mark.long, mark.kinks
        del self.steps[mark.steps :], self._firsts[mark.steps :]
        while len(self._repeatable) > mark.steps:
            self._repeatable.popitem()
        for node in [
            k for k in self.maxima if mark.size <= k < FIRST_ARRAY_NODE or k >= mark.next_node
        ]:
            del self.maxima[node]
        self.rewinds += 1

    def copy_of(self, matrix: Floats) -> Floats:
        """A constant matrix by rows. One that is used again is not copied again."""
        key = (matrix.__array_interface__["data"][0], matrix.shape, matrix.strides)
        known = self._copies.get(key)
        if known is None or not np.array_equal(known.reshape(matrix.shape), matrix):
            known = self._copies[key] = np.array(matrix, order="C").reshape(-1)
        return known

    def checked(self, operand: Run | Gather, length: int) -> Run | Gather:
        """Kernels do not check their indices, and uninitialised memory can look like a node."""
        if isinstance(operand, Run):
            low, high = sorted([operand.first, operand.first + operand.step * (length - 1)])
            if high < self.size or FIRST_ARRAY_NODE <= low <= high < self._next_node:
                return operand
            operand = Gather(nodes_in(operand, length))
        nodes, least = operand.nodes, 0 if operand.constants is None else -1
        if not self.steps and nodes.view(np.uint32).max(initial=0) < self.size:
            return operand
        is_unmade = ((nodes >= self.size) & (nodes < FIRST_ARRAY_NODE)) | (nodes >= self._next_node)
        if (is_unmade | (nodes < least)).any():
            refuse("it reads uninitialised memory")
        return operand

    def nodes_of(self, cells: Floats) -> Indices:
        """The node of each cell. Constants get new ones."""
        nodes, is_constant = (bits := cells.view(np.int64)).astype(np.int32), bits >> 32 != _TAG
        if np.count_nonzero(is_constant):
            nodes[is_constant] = self.add_constants(cells[is_constant])
        return nodes

    def node_of(self, cell: float) -> int:
        node = node_in(cell) if cell != cell else -1
        return self.constant(float(cell)) if node < 0 else node

    def note_kink(self) -> None:
        self.kinks = max(self.kinks, self.worst_kink)

    def note_kinked_steps(self, since: int) -> None:
        for step in self.steps[since:]:
            step.has_likely_kink = self.worst_kink == Kinks.LIKELY

    def note_maximum(self, of: Floats, result: Floats) -> None:
        if result.size and (node := node_in(result.item(0))) >= 0:
            self.maxima[node] = (of.shape, node_in(of.item(0)), node_in(of.item(-1)))

    def note_subtraction(self, cells: Floats, from_size: int) -> None:
        """A maximum that is taken from a larger array is a shift against overflow, and cancels."""
        if 0 < cells.size < from_size and (shift := self.maxima.get(node_in(cells.item(0)))):
            self._shifted.add(shift)

    def worst_kinks(self) -> Kinks:
        return Kinks.LIKELY if set(self.maxima.values()) - self._shifted else self.kinks

    def step_of(self, node: int) -> Step:
        return self.steps[bisect_right(self._firsts, node) - 1]

    def is_condition(self, node: int) -> bool:
        if node >= FIRST_ARRAY_NODE:
            return is_condition(self.step_of(node))
        return self._triples[3 * node] in COMPARISONS

    def are_conditions(self, cells: Floats) -> bool:
        """Whether these cells hold nodes, and all of those are the results of comparisons."""
        if not self.has_conditions or cells.dtype != np.float64 or not cells.size:
            return False
        if (first := node_in(cells.item(0))) >= 0 and not self.is_condition(first):
            return False
        nodes = _nodes_held(cells)
        op = np.frombuffer(self._triples, np.int32)[3 * nodes[nodes < FIRST_ARRAY_NODE]]
        steps = np.unique(np.searchsorted(self._firsts, nodes[nodes >= FIRST_ARRAY_NODE], "right"))
        are_single_ones = bool(_COMPARES[op].all())
        return (
            len(nodes) > 0
            and are_single_ones
            and all(is_condition(self.steps[k - 1]) for k in steps)
        )

    def inputs_behind(self, cells: Floats) -> str:
        """For messages: "x" if any of these cells depends on it, and otherwise "params"."""
        pending, seen = [*_nodes_held(cells.real), *_nodes_held(cells.imag)], set()
        while pending:
            node = int(pending.pop())
            if 0 <= node < self.variables:
                return "x"
            step = self.step_of(node) if node >= FIRST_ARRAY_NODE else None
            if node < 0 or (step or node) in seen:
                continue
            seen.add(step or node)
            for operand, length in step.operands if step else ():
                if isinstance(operand, Run | Gather):
                    pending += np.unique(nodes_in(operand, length)).tolist()
            if not step and _IS_COMPUTED[self._triples[3 * node]]:
                pending += self._triples[3 * node + 1 : 3 * node + 3]
        return "params"

    def columns(self) -> Columns:
        op, left, right, value = super().columns()
        nodes = np.arange(self.size)
        if self.steps:  # where the arrays' nodes ended when each node was made
            made = np.searchsorted([step.scalars_before for step in self.steps], nodes, "right")
            ends = np.take([*self._firsts, self._next_node], made)
        for operand in left.view(np.uint32), right.view(np.uint32):
            is_unmade = (operand >= nodes) & _IS_COMPUTED[op]
            if self.steps:
                is_unmade &= (operand < FIRST_ARRAY_NODE) | (operand >= ends)
            if is_unmade.any():
                refuse("it reads uninitialised memory")
        return op, left, right, value


def _key_of(step: Step) -> Any:
    """Equal keys make equal steps. An array counts by its identity, which the step preserves."""
    if not isinstance(step, Map | Product | Inverse):
        return step
    operands = [k if isinstance(k, float | Run) else ("at", id(k)) for k, _ in step.operands]
    settings = [getattr(step, name, None) for name in ("op", "shape", "change_only", "is_lower")]
    return step.size, *settings, *operands


def _nodes_held(cells: Floats) -> Indices:
    return cells.view(np.int64)[holds_node(cells)].astype(np.int32)


ACTIVE: ContextVar[Recording] = ContextVar("recording")


def holds_node(cells: Floats) -> Any:
    return cells.view(np.int64) >> 32 == _TAG


def has_nodes(cells: Any) -> bool:
    """Whether any of these cells, real or complex, holds a node."""
    if cells.dtype.kind == "c":
        return has_nodes(cells.real) or has_nodes(cells.imag)
    if not cells.size or ((first := cells.item(0)) != first and node_in(first) >= 0):
        return bool(cells.size)
    if cells.size > 1000 and (largest := cells.max()) == largest:  # one pass finds no NaN
        return False
    return bool(np.count_nonzero(holds_node(cells)))


@contextmanager
def kinks_count_as(worst: Kinks) -> Iterator[None]:
    """For rules whose branches are no kinks of the function, or are far from its solution."""
    recording = ACTIVE.get()
    before, recording.worst_kink = recording.worst_kink, min(worst, recording.worst_kink)
    try:
        yield
    finally:
        recording.worst_kink = before


@contextmanager
def outside_the_trace() -> Iterator[None]:
    """For calling an opaque function on numbers. It may call others that are marked as external."""
    token = ACTIVE.set(None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        ACTIVE.reset(token)


def cells_for(nodes: Any) -> Floats:
    cells = np.array(nodes, np.int64)
    cells += _TAG << 32
    return cells.view(np.float64)


def cell_for(node: int) -> float:
    return _AS_FLOAT.unpack(_AS_BITS.pack(_TAG << 32 | node))[0]


def node_in(cell: float) -> int:
    """The node that a cell holds, or -1 for a constant."""
    bits: int = _AS_BITS.unpack(_AS_FLOAT.pack(cell))[0]
    return bits & 0xFFFFFFFF if bits >> 32 == _TAG else -1


def place(file: str, line: int | None) -> str:
    return f" ({os.path.basename(file)}, line {line})"


def user_place(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The file and line of the first of these frames that runs the user's code."""
    for frame, line in frames:
        if SANDBOX_MARK in frame.f_globals:
            return place(frame.f_code.co_filename, line)
    return ""


def refuse(reason: str, where: str | None = None) -> NoReturn:
    """Give up the trace. The first reason is the one that the user sees."""
    recording = ACTIVE.get()
    if recording.refusal is None:
        where = user_place(walk_stack(sys._getframe())) if where is None else where
        recording.refusal = reason + where
    raise Untraceable(recording.refusal)
