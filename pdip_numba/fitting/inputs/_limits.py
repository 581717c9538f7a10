"""A fit's start, bounds and constraints, as a problem whose objective is 0."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.model._definition import strictly_inside
from pdip_numba.model._prepared import PreparedProblem
from pdip_numba.problem import Problem, prepared
from pdip_numba.reporting._messages import Labels


def always(x: Floats) -> bool:
    return True


class Limits(NamedTuple):
    problem: PreparedProblem
    labels: Labels
    holds_at: Callable[[Floats], bool] = always  # whether the constraints agree with their trace
    untraced: "Callable[[], Limits] | None" = None


def no_objective(x: Floats) -> float:
    return 0.0


def limits_in(problem: Problem) -> Limits:
    return Limits(prepared(problem), Labels(problem.n, problem.m, None, problem.row_names))


@functools.lru_cache(maxsize=8)
def _open_limits(n: int) -> Limits:
    return limits_in(Problem(no_objective, np.zeros(n), trace=False))


def box_limits(start: Floats, box: tuple[Floats, Floats] | None) -> Limits:
    """From checked arrays, in a small part of the time that a new `Problem` would take."""
    problem, labels, *_ = _open_limits(len(start))
    point = start if box is None else strictly_inside(start, *box)
    box = box or problem.definition.bounds
    definition = dataclasses.replace(problem.definition, bounds=box, point=point, start=start)
    return Limits(PreparedProblem(definition, np.concatenate([start, *box])), labels)
