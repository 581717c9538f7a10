"""asv benchmarks of fits: many small ones, some with no start, and one of many points."""

import numpy as np

import pdip_numba as pdip


def decay(x, height, rate, base):
    return height * np.exp(-rate * x) + base


def peak(x, height, centre, width, base):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + base


# The function, the span and number of its points, the ranges of the truth, and the start.
MODELS = {
    "decay": (decay, (0, 4), 32, ([1, 0.8, 0], [3, 2, 1]), [1.0, 1.0, 0.0]),
    "peak": (peak, (-5, 5), 40, ([1, -1, 0.7, 0], [3, 1, 1.5, 1]), [2.0, 0.0, 1.0, 0.5]),
}


def make_fits(name: str, fits: int, points: int | None = None):
    """The arguments of `curve_fit_batch`, and the true parameters."""
    f, span, usual_points, ranges, start = MODELS[name]
    rng, x = np.random.default_rng(0), np.linspace(*span, points or usual_points)
    truth = rng.uniform(*ranges, (fits, len(start)))
    y = f(x, *truth.T[:, :, None]) + rng.normal(0.0, 0.05, (fits, len(x)))
    return (f, x, y, start), truth


class ManyFits:
    """100,000 fits with their covariances, on one thread."""

    params = tuple(MODELS)
    param_names = ("model",)
    timeout = 300

    def setup(self, model: str) -> None:
        self.arguments, self.truth = make_fits(model, 100_000)
        pdip.curve_fit_batch(*make_fits(model, 2)[0])

    def _fit(self):
        return pdip.curve_fit_batch(*self.arguments, workers=1)

    def time_fit(self, model: str) -> None:
        self._fit()

    def track_iterations(self, model: str) -> float:
        return float(self._fit()[2].nit.mean())

    def track_share_beyond_four_errors(self, model: str) -> float:
        """Failures count. Chance alone gives a few in a thousand."""
        found, covariance, _ = self._fit()
        errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
        return float(1.0 - (abs(found - self.truth) < 4.0 * errors).all(axis=1).mean())


class NoStart:
    """Peaks anywhere in a spectrum, with no `p0`."""

    timeout = 300

    def setup(self) -> None:
        rng, self.x = np.random.default_rng(0), np.linspace(350, 750, 200)
        self.truth = rng.uniform([500, 400, 5, 50], [1500, 700, 20, 150], (2000, 4))
        self.y = peak(self.x, *self.truth.T[:, :, None]) + rng.normal(0.0, 10.0, (2000, 200))
        pdip.curve_fit_batch(peak, self.x, self.y[:2])

    def time_50_single_fits(self) -> None:
        for y in self.y[:50]:
            pdip.curve_fit(peak, self.x, y)

    def time_batch_of_2000(self) -> None:
        pdip.curve_fit_batch(peak, self.x, self.y, workers=1)

    def track_share_missed(self) -> float:
        centres = pdip.curve_fit_batch(peak, self.x, self.y, workers=1)[0][:, 1]
        return float(1.0 - np.mean(abs(centres - self.truth[:, 1]) < 1.0))


class OneFit:
    """10,000 points, tracing included."""

    params = tuple(MODELS)
    param_names = ("model",)
    timeout = 300

    def setup(self, model: str) -> None:
        f, x, y, start = make_fits(model, 1, 10_000)[0]
        self.arguments = f, x, y[0], start
        pdip.curve_fit(*self.arguments)

    def time_fit(self, model: str) -> None:
        pdip.curve_fit(*self.arguments)
