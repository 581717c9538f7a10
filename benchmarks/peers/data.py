"""`minimize` beside SciPy's on models over data, from the call to the answer."""

import warnings
from functools import partial

import numpy as np
from scipy import optimize

import pdip_numba as pdip

from ..data_models import MODELS
from .timing import best_times


def _ours(fun, **keywords):
    return pdip.minimize(
        partial(fun), **keywords
    )  # a new function each time, so no trace is reused


def _scipys(**keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if "constraints" in keywords:
            return optimize.minimize(**keywords, method="SLSQP", options=dict(maxiter=10**4))
        return optimize.minimize(**keywords, method="L-BFGS-B", options=dict(maxfun=10**8))


def compare_data():
    """Neither is given a derivative. The calls are repeated, so ours reuses its trace if it can."""
    print("Models over data, against L-BFGS-B, or SLSQP where there are rows")
    pairs = []
    for name, build in MODELS.items():
        keywords = build()
        _ours(**keywords)
        runs = {"ours": partial(_ours, **keywords), "SciPy": partial(_scipys, **keywords)}
        (ours, found), (theirs, other) = best_times(runs, 0.5).values()
        values = [result.fun if result.success else np.nan for result in (found, other)]
        print(f"{_line(name, ours, theirs)}  f = {values[0]:.9g}, SciPy {values[1]:.9g}")
        pairs.append((ours, theirs))
    ours, theirs = np.exp(np.log(pairs).mean(axis=0))
    print(_line("geometric mean", ours, theirs))
    return ours, theirs


def _line(name, ours, theirs):
    return f"  {name:20}{1e3 * ours:8.1f} ms, SciPy {1e3 * theirs:8.1f} ms{theirs / ours:7.1f}x"
