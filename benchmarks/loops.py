"""A loop of small solves on new data, through each front. Wrappers are most of the cost."""

import time

import numpy as np
from scipy import optimize

import pdip_numba as pdip

from .problems import SMALL

CALLS = 20 if SMALL else 500


def _decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


def _curve_fit(module, draw):
    t = np.linspace(0, 4, 50)
    y = _decay(t, 3, draw.uniform(0.7, 2), 0.5) + 0.05 * draw.normal(size=len(t))
    module.curve_fit(_decay, t, y, [2, 1, 0])


def _least_squares(module, draw):
    t = np.linspace(0, 4, draw.integers(20, 60))
    y = _decay(t, 3, draw.uniform(0.7, 2), 0.5) + 0.05 * draw.normal(size=len(t))
    module.least_squares(lambda p: _decay(t, *p) - y, [2, 1, 0])


def _logit_loss(w, X, y):
    return np.sum(np.logaddexp(0, X @ w) - y * (X @ w))


def _minimize(module, draw):
    X = draw.normal(size=(300, 5))
    module.minimize(_logit_loss, np.zeros(5), (X, X.sum(axis=1) + draw.logistic(size=300) > 0))


def _solve(module, draw):
    centre, radius = draw.normal(size=4), draw.uniform(1, 2)

    def distance(x):
        return np.sum((x - centre) ** 2)

    def room(x):
        return radius - x @ x

    if module is optimize:
        optimize.minimize(distance, np.zeros(4), constraints={"type": "ineq", "fun": room})
    else:
        pdip.solve(
            pdip.Problem(distance, np.zeros(4), constraints=room, constraint_bounds=(0, None))
        )


FRONTS = {
    "minimize": _minimize,
    "curve_fit": _curve_fit,
    "least_squares": _least_squares,
    "solve": _solve,
}


def seconds_per_call(front, module):
    draw, started = np.random.default_rng(0), time.process_time()
    for _ in range(CALLS):
        FRONTS[front](module, draw)
    return (time.process_time() - started) / CALLS


class Loop:
    params, param_names = (list(FRONTS),), ("front",)

    def setup(self, front):
        seconds_per_call(front, pdip)

    def time_calls(self, front):
        seconds_per_call(front, pdip)


if __name__ == "__main__":
    for name in FRONTS:
        ours, theirs = (min(seconds_per_call(name, k) for _ in range(3)) for k in (pdip, optimize))
        print(
            f"{name:14} {1e6 * ours:6.0f} µs | SciPy {1e6 * theirs:6.0f} µs | {theirs / ours:.1f}x"
        )
