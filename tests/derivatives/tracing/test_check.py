"""The check of a trace must notice a wrong one."""

import numpy as np
import pandas as pd
import pytest

import pdip_numba as pdip
from tests.derivatives.tracing.support import ENGINES, using

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def is_real(x):
    return type(x) is np.ndarray


def origin_of(function, engine):
    with using(engine):
        problem = pdip.Problem(
            lambda x: 0.0, [1.0, 2.0], constraints=function, constraint_bounds=(0, None)
        )
        return problem.derivatives["jacobian"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("total", [np.nansum, np.nanmean, lambda v: pd.Series(v).sum()])
def test_a_small_difference_shows_after_a_sum_that_skips_nan(total, engine):
    assert origin_of(lambda x: total(x**2), engine).kind == "exact"
    assert "other values" in origin_of(lambda x: total(x**2 + 1e-6 * is_real(x)), engine).reason


@pytest.mark.parametrize("engine", ENGINES)
def test_a_real_nan_is_no_agreement(engine):
    def undefined_past_the_start(x):
        return x + (np.nan if is_real(x) and x[0] != 1 else 0.0)

    assert "other values" in origin_of(undefined_past_the_start, engine).reason


@pytest.mark.parametrize("engine", ENGINES)
def test_a_nan_that_a_matrix_spreads_is_agreement(engine):
    def rows(x):
        return np.eye(2) @ np.sqrt([1e-9 - (x[0] - 1) ** 2, x[1]])

    assert origin_of(rows, engine).kind == "exact"
