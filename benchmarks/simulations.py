"""asv benchmarks of models that integrate an ODE. Run as a module, it times SciPy too."""

import time

import numpy as np
import scipy.optimize
from scipy.integrate import odeint, solve_ivp

import pdip_numba as pdip

HOURS, DAYS = np.linspace(0, 15, 30), np.logspace(-3, 3, 25)


def drug_level(t, absorption, elimination, dose):
    def rates(y, _):
        return [-absorption * y[0], absorption * y[0] - elimination * y[1] / (1 + 0.2 * y[1])]

    return odeint(rates, [dose, 0], t)[:, 1]


def robertson(t, slow, fast):
    """The intermediate of a stiff reaction, by the logarithms of two rates."""

    def rates(_, y):
        made, lost = 10**slow * y[0] - 1e4 * y[1] * y[2], 10**fast * y[1] ** 2
        return [-made, made - lost, lost]

    found = solve_ivp(rates, (0, t[-1]), [1, 0, 0], "BDF", t, rtol=1e-6, atol=1e-11)
    return 3e4 * found.y[1]


# The function, its points, the true parameters and the start.
MODELS = {
    "drug": (drug_level, HOURS, [1.2, 0.4, 5.0], [1.0, 0.5, 4.0]),
    "stiff": (robertson, DAYS, [-1.4, 7.5], [-1.0, 7.0]),
}


def make_fits(name: str, fits: int):
    f, t, truth, start = MODELS[name]
    return f, t, f(t, *truth) + np.random.default_rng(0).normal(0, 0.02, (fits, len(t))), start


class OdeFits:
    """200 fits with their covariances, on one thread."""

    params = tuple(MODELS)
    param_names = ("model",)
    timeout = 300

    def setup(self, model: str) -> None:
        self.arguments = make_fits(model, 200)
        pdip.curve_fit_batch(*make_fits(model, 2))

    def time_fit(self, model: str) -> None:
        pdip.curve_fit_batch(*self.arguments, workers=1)

    def track_relative_error(self, model: str) -> float:
        found = pdip.curve_fit_batch(*self.arguments, workers=1)[0]
        return float(abs(found.mean(axis=0) / MODELS[model][2] - 1).max())


if __name__ == "__main__":
    for name, fits in ("drug", 10_000), ("stiff", 500):
        f, t, rows, start = make_fits(name, fits)
        pdip.curve_fit_batch(f, t, rows[:2], start)
        began = time.process_time()
        pdip.curve_fit_batch(f, t, rows, start, workers=1)
        ours, began = (time.process_time() - began) / len(rows), time.process_time()
        for row in rows[:10]:
            scipy.optimize.curve_fit(f, t, row, start)
        theirs = (time.process_time() - began) / 10
        print(
            f"{name}: {1e6 * ours:.0f} µs a fit, SciPy {1e3 * theirs:.1f} ms: {theirs / ours:.0f}x"
        )
