"""Fits, beside SciPy's `curve_fit`."""

import scipy.optimize

import pdip_numba as pdip

from ..fitting import MODELS, make_fits
from .timing import best_times

_FITS, _LOOPED = 100_000, 500


def _show(name):
    (f, x, y, start), (_, long_x, long_y, _) = (
        make_fits(name, _FITS)[0],
        make_fits(name, 1, 10_000)[0],
    )
    pdip.curve_fit_batch(f, x, y[:2], start)  # load the kernels, which could use up the budget
    batch, loop, ours, theirs = best_times(
        {
            "batch": lambda: pdip.curve_fit_batch(f, x, y, start, workers=1)[0],
            "loop": lambda: [scipy.optimize.curve_fit(f, x, row, start)[0] for row in y[:_LOOPED]],
            "ours": lambda: pdip.curve_fit(f, long_x, long_y[0], start)[0],
            "theirs": lambda: scipy.optimize.curve_fit(f, long_x, long_y[0], start)[0],
        },
        5.0,
    ).values()
    for title, first, second, gap in (
        (f"{len(x)} points", batch[0] / _FITS, loop[0] / _LOOPED, batch[1][:_LOOPED] - loop[1]),
        ("10,000 points", ours[0], theirs[0], ours[1] - theirs[1]),
    ):
        print(
            f"  {name:6}{title:14}{1e6 * first:9.1f} us, SciPy {1e6 * second:7.1f} us"
            f"{second / first:7.1f}x  parameters differ by {abs(gap).max():.0e}"
        )


def show_fits():
    print(f"One of {_FITS:,} small fits in a batch, and one large fit, each with its covariance")
    for name in MODELS:
        _show(name)
