import numpy as np
import pytest
import scipy.sparse as sp

import pdip_numba as pdip
from pdip_numba.checking import check_derivatives

both_references = pytest.mark.parametrize("trace", [True, False], ids=["tracing", "differences"])


def chain(n=6, spoil=None, **changes):
    """min sum(x^4) with rows x[i] * exp(x[i+1]); `spoil` maps a name to entries that are added."""
    i = np.arange(n - 1)

    def spoilt(name, matrix):
        for (row, column), amount in (spoil or {}).get(name, {}).items():
            matrix = matrix + sp.coo_array(([amount], ([row], [column])), matrix.shape)
        return matrix

    def jacobian(x):
        e = np.exp(x[1:])
        return spoilt("jacobian", sp.diags_array([e, x[:-1] * e], offsets=[0, 1], shape=(n - 1, n)))

    def hessian(x, y, obj_factor):
        e = y * np.exp(x[1:])
        diagonal = 12 * obj_factor * x**2
        diagonal[i + 1] += x[:-1] * e
        return spoilt("hessian", sp.diags_array([diagonal, e], offsets=[0, -1]))

    arguments = dict(
        constraints=lambda x: x[:-1] * np.exp(x[1:]),
        constraint_bounds=(0, 1),
        gradient=lambda x: spoilt("gradient", sp.coo_array(4 * x[None] ** 3)).toarray()[0],
        jacobian=jacobian,
        hessian=hessian,
    )
    return pdip.Problem(lambda x: np.sum(x**4), np.ones(n), **arguments | changes)


def places(entries):
    return [(entry.row, entry.column) for entry in entries]


@both_references
@pytest.mark.parametrize("n", [6, 5000])
def test_correct_derivatives_pass(trace, n):
    report = check_derivatives(chain(n, trace=trace, linear=(np.ones((1, n)), 0, 1), maximize=True))
    assert report.ok
    assert list(report.checks) == ["gradient", "jacobian", "hessian"]
    assert f"hessian: correct (compared with {'tracing' if trace else 'differences'})" in str(
        report
    )


@both_references
@pytest.mark.parametrize("n", [6, 5000])
@pytest.mark.parametrize("name", ["gradient", "jacobian", "hessian"])
def test_wrong_entries_are_named_worst_first(trace, n, name):
    small, large = ((0, 1), (0, n - 2)) if name == "gradient" else ((1, 1), (n - 2, 0))
    report = check_derivatives(chain(n, {name: {small: 0.01, large: -2.0}}, trace=trace))
    wrong = report.checks[name].wrong
    assert not report
    assert places(wrong) == [large, small]
    assert [e.given - e.expected for e in wrong] == pytest.approx([-2.0, 0.01], abs=1e-4)


@both_references
@pytest.mark.parametrize("given", [True, False], ids=["with values", "structure alone"])
def test_entries_missing_from_a_structure(trace, given):
    problem = chain(
        3,
        trace=trace,
        jacobian=(lambda x: [np.exp(x[1]), x[0] * np.exp(x[1]), np.exp(x[2])]) if given else None,
        jacobian_structure=([0, 0, 1], [0, 1, 1]),
        hessian=None,
        variable_names=["a", "b", "c"],
        row_names=["first", "second"],
    )
    report = check_derivatives(problem)
    assert places(report.checks["jacobian"].missing) == [(1, 2)]
    assert report.checks["jacobian"].wrong == ()
    assert "jacobian[1 (second), 2 (c)] is missing" in str(report)


@both_references
def test_entries_missing_from_a_hessian_structure(trace):
    problem = chain(3, trace=trace, hessian=None, hessian_structure=([0, 1, 2, 0], [0, 1, 2, 1]))
    assert places(check_derivatives(problem).checks["hessian"].missing) == [(2, 1)]


@both_references
def test_ignored_obj_factor_and_nan_are_found(trace):
    problem = pdip.Problem(
        lambda x: x @ x, [0.0, 0.0], hessian=lambda x, y, factor: np.diag([2, np.nan]), trace=trace
    )
    assert places(check_derivatives(problem).checks["hessian"].wrong) == [(1, 1), (0, 0)]


def test_differences_stay_inside_the_bounds():
    lower, upper, seen = np.array([0.0, 1.0, 2.0]), np.array([1e-4, 1.0, 3.0]), []

    def objective(x):
        seen.append(x.copy())
        return np.sum(np.exp(x))

    problem = pdip.Problem(objective, upper, bounds=(lower, upper), gradient=np.exp)
    assert check_derivatives(problem).ok
    assert check_derivatives(problem, upper).ok
    assert ((lower <= np.array(seen)) & (np.array(seen) <= upper)).all()


def test_a_large_matrix_that_is_wrong_everywhere_is_not_searched_to_the_end():
    calls = []
    problem = pdip.Problem(
        lambda x: calls.append(1) or x @ x, np.ones(20_000), gradient=lambda x: x, trace=False
    )
    found = check_derivatives(problem).checks["gradient"]
    assert len(found.wrong) > 5 and not found.complete
    assert len(calls) < 2000


@both_references
def test_params_are_used(trace):
    problem = pdip.Problem(
        lambda x, p: p[0] * x @ x, [1.0], gradient=lambda x, p: 2 * x, params=[1.0], trace=trace
    )
    assert check_derivatives(problem).ok
    assert not check_derivatives(problem, params=[2.0]).ok


def test_nothing_to_check():
    report = check_derivatives(pdip.Problem(lambda x: x @ x, [1.0]))
    assert report.ok and "Nothing to check" in str(report)


def test_undefined_function_does_not_pass():
    problem = pdip.Problem(lambda x: np.sqrt(x[0]), [-5.0], gradient=lambda x: x, trace=False)
    assert not check_derivatives(problem).checks["gradient"].complete


def test_bad_arguments():
    problem = chain(bounds=(0, 2))
    with pytest.raises(ValueError, match=r"x\[0\] = 3.0 is outside"):
        check_derivatives(problem, np.full(6, 3.0))
    with pytest.raises(ValueError, match="tolerance"):
        check_derivatives(problem, tolerance=0)
    with pytest.raises(TypeError, match="must be a Problem"):
        check_derivatives(np.sum)
