"""No success stands that the user's own function denies."""

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.derivatives._plan._agreement import MISMATCH, sample_of


def beyond(x, edge, real):
    """0 in a trace. In a real call it is `real` beyond the edge, which is far from every start."""
    return real if type(x) is np.ndarray and x[0] > edge else 0.0


def tilted(x, centre=(9.0,)):
    """Its trace is least at the centre, and the function itself 1 before that if it is past 6."""
    return (x[0] - centre[0]) ** 2 + beyond(x, 5.0, 2.0) * (x[0] - 5.0)


def mismatch():
    return pytest.warns(RuntimeWarning, match="solved again without tracing")


def test_solve_and_minimize_go_by_the_real_function():
    with mismatch() as caught:
        result = pdip.solve(pdip.Problem(tilted, [0.0]))
        report = pdip.minimize(tilted, [0.0])
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert result.success and result.x == pytest.approx([8.0]) and MISMATCH in str(result)
    assert report.success and report.x == pytest.approx([8.0])
    assert MISMATCH in report.derivatives["fun"]


def test_a_row_is_compared_too():
    def row(x):
        return [x[0] + beyond(x, 5.0, 1.0) * (x[0] - 5.0)]

    problem = pdip.Problem(lambda x: -x[0], [0.0], constraints=row, constraint_bounds=(None, 9))
    with mismatch():
        assert pdip.solve(problem).x == pytest.approx([7.0])


def test_a_nan_of_the_real_function_is_no_agreement():
    def fun(x):
        return (x[0] - 9.0) ** 2 + beyond(x, 5.0, np.nan)

    with mismatch():
        results = pdip.solve(pdip.Problem(fun, [0.0])), pdip.minimize(fun, [0.0])
    assert all(result.x[0] <= 5.0 and result.fun == fun(result.x) for result in results)


def test_a_solver_samples_later_successes():
    solver = pdip.Solver(pdip.Problem(tilted, [0.0], params=[1.0]))
    assert [solver.solve(params=[2.0]).x[0] for _ in range(4)] == pytest.approx([2.0] * 4)
    with mismatch():
        assert solver.solve(params=[9.0]).x == pytest.approx([8.0])
    assert solver.solve(params=[12.0]).x == pytest.approx([11.0])


def test_a_solver_whose_data_changed_traces_again():
    centre = np.array([1.0])
    solver = pdip.Solver(pdip.Problem(lambda x: (x[0] - centre[0]) ** 2, [0.0]))
    centre[0] = 3.0
    result = solver.solve()
    assert result.x == pytest.approx([3.0]) and "approximated" not in str(result)


def test_a_batch_is_solved_again_whatever_its_workers(tmp_path):
    problem, centres = pdip.Problem(tilted, [0.0], params=[1.0]), np.linspace(-6, 42, 17)
    batches = []
    for workers, checkpoint in (1, None), (3, tmp_path), (2, tmp_path):
        with mismatch():
            batches.append(
                pdip.solve_batch(problem, centres, workers=workers, checkpoint=checkpoint)
            )
    assert batches[0].x[5:, 0] == pytest.approx(centres[5:] - 1)
    assert all(np.array_equal(batch.x, batches[0].x) for batch in batches)


def test_the_sample_thins_out_over_successes():
    assert sample_of([False, True, True, False, True, True, True, True]) == [1, 2, 4, 6]
    assert len(sample_of(np.ones(10**6, bool))) == 21
    assert sample_of([False]) == []
