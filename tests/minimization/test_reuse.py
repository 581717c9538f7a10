"""A trace serves the next call of `minimize` when, and only when, it still holds."""

import gc
import types
import weakref
from unittest import mock

import numpy as np
import pytest
from scipy import optimize

import pdip_numba as pdip
from pdip_numba.derivatives.tracing import _trace


def wavy(x, depth=1.0):
    return np.sum(x**2 - depth * np.cos(3 * x))


@pytest.fixture
def traces():
    gc.collect()
    gc.disable()
    with mock.patch.object(_trace, "_record", wraps=_trace._record) as recorded:
        yield recorded
    gc.enable()


@pytest.mark.parametrize("search", ["shgo", "basinhopping", "dual_annealing"])
def test_a_global_search_traces_once(search, traces):
    found, box = [], [(-4, 5), (-3.3, 4.1)]

    def local(*args, **options):
        found.append(pdip.minimize(*args, **options))
        return found[-1]

    local.lower = pdip.minimize.lower
    options = {"minimizer_kwargs": {"method": local}}
    if search == "basinhopping":
        result = optimize.basinhopping(wavy, [3.0, 3.0], 20, stepsize=2, seed=0, **options)
    elif search == "shgo":
        result = optimize.shgo(wavy, box, (1.0,), n=32, **options)
        optimize.shgo(wavy, box, (1.0,), n=48, **options)
    else:
        result = optimize.dual_annealing(wavy, box, (1.0,), maxiter=300, seed=1, **options)
        optimize.dual_annealing(wavy, box, (1.0,), maxiter=5, seed=2, **options)
    assert all(each.success and each.fun == pytest.approx(wavy(each.x)) for each in found)
    assert result.fun < wavy(np.array([3.0, 3.0]))
    assert len(found) > 1 and traces.call_count == 1
    assert {each.derivatives["fun"] for each in found} == {"traced"}


def test_a_change_between_calls_is_noticed(traces):
    data, terms = np.array([1.0, 2.0]), {"shift": 0.0}

    def loss(x, scale):
        return np.sum((x - scale * data - terms["shift"]) ** 2)

    for count, change in (1, {}), (1, {}), (2, {"shift": 3.0}):
        terms |= change
        assert pdip.minimize(loss, [0, 0], (2.0,)).x == pytest.approx(2 * data + terms["shift"])
        assert traces.call_count == count
    data[0] = 5.0
    assert pdip.minimize(loss, [0, 0], (2.0,)).x == pytest.approx([13, 7])
    assert pdip.minimize(loss, [0, 0], (1.0,)).x == pytest.approx([8, 5])


@pytest.mark.parametrize("size", [10, 1_000_000])
def test_the_users_data_is_not_kept_alive(size):
    terms = types.SimpleNamespace(data=np.ones(size))
    pdip.minimize(lambda x, terms: (x[0] - terms.data[0]) ** 2, [0.0], (terms,))
    data = weakref.ref(terms.data)
    del terms
    gc.collect()
    assert data() is None
