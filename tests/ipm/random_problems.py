"""Small random problems of five kinds, whose feasibility and boundedness are known by design."""

import zlib
from typing import Any, NamedTuple

import numpy as np

import pdip_numba as pdip

KINDS = ("smooth", "noisy", "kinked", "infeasible", "unbounded")


class Case(NamedTuple):
    objective: Any
    rows: Any
    x0: np.ndarray
    bounds: tuple
    row_bounds: tuple
    units: np.ndarray  # of the variables
    noise: float
    has_convex_rows: bool

    def problem(self, trace):
        rows = {"constraints": self.rows, "constraint_bounds": self.row_bounds}
        rows = rows if len(self.row_bounds[0]) else {}
        return pdip.Problem(self.objective, self.x0, bounds=self.bounds, trace=trace, **rows)

    def row_violations(self, x):
        values = np.array(self.rows(x), float)
        return np.abs(values - np.clip(values, *self.row_bounds))

    def violation(self, x):
        beyond = np.abs(x - np.clip(x, *self.bounds))
        return np.concatenate([beyond, self.row_violations(x)]).max()


def wobble(x):
    """Between -1 and 1, erratic, and the same whenever x is."""
    return zlib.crc32(np.asarray(x, float).tobytes()) / 2**31 - 1


def _objective(rng, n, kind):
    A, b, waves = rng.normal(size=(n + 2, n)), rng.normal(size=n + 2), rng.choice([0.0, 1.0])
    if kind != "kinked":
        return lambda u: np.sum((A @ u - b) ** 2) + waves * np.sum(np.cos(3 * u))
    return [
        lambda u: np.abs(A @ u - b).sum(),
        lambda u: np.abs(A @ u - b).max(),
        lambda u: np.sum((A @ u - b) ** 2) + 2 * np.abs(u).sum(),
        lambda u: np.maximum(0, A @ u - b).sum() + 0.1 * u @ u,
        lambda u: np.sum((np.abs(u) - 1 - b[:n] ** 2) ** 2),
    ][rng.integers(5)]


def _row(rng, inside, kind):
    """A function, limits that hold at `inside`, and whether the set between them is convex."""
    a, centre, room = (
        rng.normal(size=len(inside)),
        rng.normal(size=len(inside)),
        rng.uniform(0.1, 1),
    )
    function, below, above, is_convex = [
        (lambda u: a @ u, np.inf, room, True),
        (lambda u: a @ u, 0.0, 0.0, True),
        (lambda u: np.sum((u - centre) ** 2), np.inf, room, True),
        (lambda u: np.sum((u - centre) ** 2), room, np.inf, False),
        (lambda u: u[0] * u[-1] + a @ u, room, room, False),
        (lambda u: np.abs(u).sum(), np.inf, room, True),
        (lambda u: np.abs(u).sum(), room, np.inf, False),
    ][rng.integers(7 if kind == "kinked" else 5)]
    return function, function(inside) - below, function(inside) + above, is_convex


def _clash(rng, inside):
    """A unit ball, and a half-space or another ball that misses it."""
    way = rng.normal(size=len(inside))
    way, gap = way / np.linalg.norm(way), 10 ** rng.uniform(-2, 1)
    ball = (lambda u: np.sum((u - inside) ** 2), -np.inf, 1.0, True)
    if rng.random() < 0.5:
        return [ball, (lambda u: way @ (u - inside), 1 + gap, np.inf, True)]
    return [ball, (lambda u: np.sum((u - inside - (2 + gap) * way) ** 2), -np.inf, 1.0, True)]


def _open_end(rng):
    """An objective that falls for ever as u[0] grows, and rows that allow that."""
    rows = [
        [],
        [(lambda u: u[0] ** 2, 1.0, np.inf, False)],
        [(lambda u: u[0] - u[-1] ** 2 + u[-1] ** 2 * (len(u) == 1), 0.0, np.inf, True)],
    ][rng.integers(3)]
    return (lambda u: -u[0] + np.sum((u[1:] - 1) ** 2)), rows


def random_case(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = rng.integers(1, 6)
    inside, units = rng.normal(size=n), 10 ** (rng.uniform(-3, 3, n) * rng.choice([0, 0, 1]))
    lower = np.where(rng.random(n) < 0.4, inside - rng.uniform(0.5, 3, n), -np.inf)
    upper = np.where(rng.random(n) < 0.4, inside + rng.uniform(0.5, 3, n), np.inf)
    objective = _objective(rng, n, kind)
    rows = [_row(rng, inside, kind) for _ in range(rng.integers(min(n, 3) + 1))]
    start = [inside, np.zeros(n), inside + 3 * rng.normal(size=n)][rng.integers(3)]
    if kind == "infeasible":
        rows = rows[:1] + _clash(rng, inside)
    elif kind == "unbounded":
        (objective, rows), upper[0], lower[0] = _open_end(rng), np.inf, 0.0
    noise = 10 ** rng.uniform(-10, -4) if kind == "noisy" else 0.0
    return Case(
        lambda x: objective(x / units) + (noise * wobble(x) if noise else 0.0),
        lambda x: [row[0](x / units) for row in rows],
        start * units,
        (lower * units, upper * units),
        (np.array([row[1] for row in rows]), np.array([row[2] for row in rows])),
        units,
        noise,
        all(row[3] for row in rows),
    )
