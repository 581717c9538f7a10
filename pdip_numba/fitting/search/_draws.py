"""Draw values for a model's nonlinear parameters, from the scales that the data offer.

Nothing is known of what a parameter means. It may be a place along x, a length, a rate, a
frequency, a pure number or something else, so each draw is of one of these kinds at random. The
generator is seeded, so the same data always give the same draws.
"""

import math

import numpy as np

from pdip_numba._native import Floats

_UNIT = 40  # values in the pool, for a kind whose weight is 1
_MOST_AXES = 4
_MOST_FOR_SPECTRUM = 1 << 18  # cells


class Axis:
    """One predictor, over the points that are present."""

    def __init__(self, x: Floats, is_present: np.ndarray) -> None:
        self.order = np.flatnonzero(is_present & np.isfinite(x))
        self.order = self.order[np.argsort(x[self.order], kind="stable")]
        self.x = x[self.order]
        gaps = self.x[1:] - self.x[:-1]
        self.gaps = gaps = gaps[gaps > 0.0]
        self.span = float(self.x[-1] - self.x[0]) if len(gaps) else 0.0
        # Random places have some tiny gaps, whereas logarithmic ones begin with theirs.
        self.step = float(min(gaps[0], np.median(gaps))) if len(gaps) else 0.0


class Draws:
    """`predictors` may be empty. `guess` is NaN for a parameter that the caller has not guessed."""

    def __init__(
        self, predictors: list[Floats], y: Floats, box: tuple[Floats, Floats], guess: Floats
    ) -> None:
        self._random = np.random.default_rng(0)
        self._box, self._guess, is_present = box, guess, np.isfinite(y)
        axes = (Axis(x, is_present) for x in predictors[:_MOST_AXES])
        self.axes = [axis for axis in axes if 0.0 < axis.span < math.inf]
        self._height = float(np.ptp(y[is_present])) if is_present.any() else 0.0

    def _spread(self, low: float, high: float, weight: float, negative: float = 0.0) -> Floats:
        """Evenly in the logarithm, with this share negative."""
        size = self._random.random(count := int(weight * _UNIT))
        values = np.exp(math.log(low) + size * (math.log(high) - math.log(low)))
        values[: int(negative * count)] *= -1.0
        return values

    def _in_proportion(self, weights: Floats, weight: float) -> np.ndarray:
        """Indices, each as likely as its weight."""
        total = np.cumsum(weights)
        picks = total.searchsorted(total[-1] * self._random.random(int(weight * _UNIT)))
        return np.minimum(picks, len(total) - 1)

    def _frequencies(self, axis: Axis, signal: Floats) -> Floats:
        """From the peaks of the periodogram, in each of the ways that models write them."""
        cells = min(1 << (8 * len(signal) - 1).bit_length(), _MOST_FOR_SPECTRUM)
        places = np.rint((axis.x - axis.x[0]) * (0.25 * cells / axis.span)).astype(int)
        power = abs(np.fft.rfft(np.bincount(places, signal, cells)))
        is_even = axis.gaps.max() < 1.5 * axis.gaps.min()
        power = power[2 : 2 * len(axis.gaps) * (1 if is_even else 2) + 3]
        cycles = (2 + self._in_proportion((power / power.max()) ** 8, 0.6)) / (4.0 * axis.span)
        angles = 2.0 * math.pi * cycles
        return np.concatenate([angles, angles, cycles, 1.0 / cycles, 1.0 / angles[::3]])

    def _along(self, axis: Axis, signal: Floats) -> list[Floats]:
        """`signal` is what is still to be explained; places are drawn where it is large."""
        x, span, step, random = axis.x, axis.span, axis.step, self._random
        reach = max(abs(x[0]), abs(x[-1]))
        pool = [
            np.interp(random.random(3 * _UNIT) * (len(x) - 1), np.arange(len(x)), x),
            x[0] - self._spread(step, 10.0 * span, 0.3),
            x[-1] + self._spread(step, 10.0 * span, 0.3),
            self._spread(0.02 * span, 0.5 * span, 2.0),
            self._spread(step, 5.0 * span, 2.5, 0.2),
            self._spread(0.3 / span, 30.0 / span, 2.5, 0.4),
            self._spread(0.1 / reach, 2.0 / step, 2.0, 0.3),
            self._spread(step, span, 0.5) ** 2,
            self._spread(step, span, 0.5, 0.2) ** -2.0,
            self._spread(reach, 1e4 * reach, 0.5, 0.3),
        ]
        signal = signal[axis.order]
        signal = signal - np.median(signal)
        if 0.0 < (largest := abs(signal).max()) < math.inf:
            signal /= largest
            pool.append(x[self._in_proportion(signal**4, 2.5)])
            centred = (x - x.mean()) / span
            signal -= signal.mean() + centred * (centred @ signal) / (centred @ centred)
            if signal.any():
                pool.append(self._frequencies(axis, signal))
        return pool

    def pool(self, signal: Floats, known: Floats | None = None) -> Floats:
        """Values that might suit any parameter. Some are like the `known` ones."""
        pool = [self._spread(0.2, 5.0, 4.0, 0.3), self._spread(1e-9, 1e9, 1.5, 0.3)]
        pool.append(self._spread(1e-3, 1e3, 1.0, 0.3))
        if 0.0 < self._height < 1e300:
            pool.append(self._spread(0.1 * self._height, 10.0 * self._height, 0.7, 0.3))
        if self.axes:
            values = np.concatenate([v for axis in self.axes for v in self._along(axis, signal)])
            pool.append(values[:: len(self.axes)])
        if known is not None:
            factors = self._spread(0.2, 5.0, 4.0, 0.1)
            pool.append(factors * self._random.choice(known, len(factors)))
        values = np.concatenate(pool)
        return values[np.isfinite(values)]

    def _column(self, pool: Floats, j: int, count: int) -> Floats:
        """From the part of the pool within the bounds, from the bounds, and around the guess."""
        lower, upper, guess = self._box[0][j], self._box[1][j], self._guess[j]
        if lower > -math.inf or upper < math.inf:
            inside = [pool[(lower < pool) & (pool < upper)]]
            if (width := upper - lower) < math.inf:
                shares = np.append(self._random.random(2 * _UNIT), self._spread(1e-4, 1.0, 1.0))
                inside.append(lower + width * shares)
            else:
                edge, sign = (lower, 1.0) if lower > -math.inf else (upper, -1.0)
                inside.append(edge + sign * (abs(edge) or 1.0) * self._spread(0.01, 100.0, 1.0))
            pool = np.concatenate(inside)
        column = pool[self._random.integers(len(pool), size=count)]
        if guess == guess and guess != 0.0:
            near = guess * np.exp(
                self._random.normal(size=count) * self._random.choice([0.1, 1.0, 2.5], count)
            )
            is_near = (self._random.random(count) < 0.6) & (lower < near) & (near < upper)
            column[is_near] = near[is_near]
        return column

    def table(self, pool: Floats, base: Floats, drawn: list[int], count: int) -> Floats:
        """Rows like `base`, with all the `drawn` parameters anew."""
        table = np.empty((count, len(base)))
        table[:] = base
        for j in drawn:
            table[:, j] = self._column(pool, j, count)
        return table

    def variations(self, pool: Floats, base: Floats, drawn: list[int], count: int) -> Floats:
        """With one to three neighbours anew, as the parameters of one term of a model are."""
        table = self.table(pool, base, drawn, count)
        first, length = (
            self._random.integers(len(drawn), size=count),
            self._random.integers(1, 4, count),
        )
        offsets = (np.arange(len(drawn)) - first[:, None]) % len(drawn)
        table[:, drawn] = np.where(offsets < length[:, None], table[:, drawn], base[drawn])
        return table
