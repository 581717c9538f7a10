"""Problems and comparisons that the batch tests share, also with their subprocesses."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import pdip_numba as pdip

ROOT = Path(__file__).resolve().parents[2]
NAMES = (
    *("x", "y", "z", "constraint_values", "fun", "violation", "optimality", "status", "success"),
    *("nit", "nfev", "ncev", "ngev", "njev", "nhev"),
)


def hs71_limits(count, seed=0):
    rng = np.random.default_rng(seed)
    lower = rng.uniform([20.0, 38.0], [30.0, 42.0], (count, 2))
    return lower, np.column_stack([np.full(count, np.inf), lower[:, 1]])


def projection(hook=None, **keywords):
    """The point of the unit disc nearest to `params`. A `hook(params)` makes it call Python."""

    def objective(x, p):
        if hook is not None:
            hook(p)
        return (x[0] - p[0]) ** 2 + (x[1] - p[1]) ** 2

    return pdip.Problem(
        objective,
        [0.1, 0.2],
        constraints=lambda x, p: np.array([x[0] ** 2 + x[1] ** 2]),
        constraint_bounds=([-np.inf], [1.0]),
        params=[0.5, 0.5],
        **({} if hook is None else _PROJECTION_DERIVATIVES),
        **keywords,
    )


_PROJECTION_DERIVATIVES = {
    "gradient": lambda x, p: 2 * (x - p),
    "jacobian": lambda x, p: 2 * x[None],
    "hessian": lambda x, y, weight, p: 2 * (weight + y[0]) * np.eye(2),
}


def targets(count, seed=0):
    return np.random.default_rng(seed).uniform(-3, 3, (count, 2))


def nearest_in_disc(points):
    return points / np.maximum(1.0, np.linalg.norm(points, axis=1, keepdims=True))


def assert_identical(a, b):
    """Two batches, or two results, agree in every bit."""
    for name in NAMES:
        assert np.asarray(getattr(a, name)).tobytes() == np.asarray(getattr(b, name)).tobytes(), (
            name
        )
    if isinstance(a, pdip.Result):
        assert a.message == b.message
    else:
        assert list(a.message[~a.success]) == list(b.message[~b.success])


def start_python(script, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run_python(script, *arguments, **environment):
    with start_python(script, *arguments, **environment) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
