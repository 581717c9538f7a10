"""A large tape gives the same bits on any number of threads."""

import multiprocessing
import os

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.callbacks._model import Probe
from pdip_numba.derivatives.scalar._team import attach_team
from pdip_numba.solving import _engine


def chain(n):
    """Its tape has wide runs, and narrow ones that sum the objective."""
    return pdip.Problem(
        lambda x: np.sum(np.sqrt(1 + (x[1:] - x[:-1]) ** 2) + np.cos(x[1:] * x[:-1])),
        np.linspace(0.1, 0.9, n),
        constraints=lambda x: x[1:] * np.exp(x[:-1]) + np.sin(x[1:] / (2 + x[:-1] ** 2)),
        constraint_bounds=(np.zeros(n - 1), np.ones(n - 1)),
    )


@pytest.fixture(scope="module")
def large():
    return chain(70_000)


def progress(team):
    return team.kept_alive["context"].sweep.progress


@pytest.mark.parametrize("threads", [2, 5])
def test_callbacks_give_the_same_bits_in_any_order(large, threads):
    plan, random = large._prepared.plan(), np.random.default_rng(0)
    evaluator, n = plan.evaluator, plan.evaluator.model.variables
    x, y = random.normal(size=n), random.normal(size=n - 1)
    alone, shared = (Probe(evaluator.scratch_size, x, np.zeros(0), (x, x)) for _ in range(2))
    team = attach_team(shared.request, plan.scratch.largest_tape, threads)
    for probe in (alone, shared):
        probe.request.y, probe.request.obj_factor = y, 0.7
    sizes = {"objective": 1, "constraints": n - 1, "gradient": n}
    sizes |= {name: len(evaluator.pattern(name)) for name in ("jacobian", "hessian")}
    were_shared = set()
    for name in random.choice(list(sizes), 60):
        x += random.integers(2) * 0.01  # or else earlier stages are still up to date
        y += 0.01
        progress(team)[:] = 0
        callback = evaluator.sources[name].callback
        assert shared(callback, sizes[name]).tobytes() == alone(callback, sizes[name]).tobytes()
        if progress(team).any():
            were_shared.add(name)
    assert were_shared == set(sizes)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_solve_gives_the_same_bits_and_so_does_a_forked_copy(large, monkeypatch):
    monkeypatch.setattr(_engine, "usable_threads", lambda wanted: wanted)
    expected = pdip.solve(large, max_iter=3).x.tobytes()
    solver = pdip.Solver(large, max_iter=3, threads=3)

    def solve_again():
        assert solver.solve().x.tobytes() == expected

    solve_again()
    assert progress(solver._engine._tape_team).any()
    if hasattr(os, "fork"):
        child = multiprocessing.get_context("fork").Process(target=solve_again, daemon=True)
        child.start()
        child.join(60)
        assert child.exitcode == 0


def test_a_small_tape_gets_no_team(monkeypatch):
    monkeypatch.setattr(_engine, "usable_threads", lambda wanted: wanted)
    assert pdip.Solver(chain(50), threads=2)._engine._tape_team is None
