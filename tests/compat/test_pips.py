"""`compat.pips` against MIPS's published answers, and inside the real PYPOWER and pandapower."""

import copy

import numpy as np
import pypower.api
import pypower.pipsopf_solver
import pytest
from pypower.idx_bus import LAM_P
from pypower.pips import pips as their_pips

from pdip_numba import Status
from pdip_numba.compat import pips, qps_pips, use_in_pypower
from tests.compat.mips_problems import CASES, H3, quadratic

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's own
METHODS = ["penalty_barrier", "mips"]
QUIET = pypower.api.ppoption(VERBOSE=0, OUT_ALL=0)


def with_options(case, **opt):
    return {**case.arguments, "opt": {**case.arguments.get("opt", {}), **opt}}


@pytest.mark.parametrize("linear_solver", ["dense", "ldl", "scipy"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_published_answers(name, method, linear_solver):
    case = CASES[name]
    solution = pips(with_options(case, method=method, linear_solver=linear_solver))
    assert solution["eflag"] is (case.x is not None)
    if case.x is None:
        assert solution["output"]["message"] == "Numerically failed"
        assert solution["output"]["status"] == (
            Status.STALLED if method == "mips" else Status.INFEASIBLE
        )
        return
    digits = case.digits if method == "mips" else min(case.digits, 8)
    np.testing.assert_allclose(solution["x"], case.x, atol=10.0**-digits, rtol=0)
    assert solution["f"] == pytest.approx(case.f, abs=1e-5)
    assert set(solution["lmbda"]) == {"mu_l", "mu_u", "lower", "upper", *case.multipliers}
    for field, values in solution["lmbda"].items():
        expected = case.multipliers.get(field, np.zeros_like(values))
        np.testing.assert_allclose(values, expected, rtol=3e-5, atol=0)
    assert len(solution["output"]["hist"]) == solution["output"]["iterations"] + 1


@pytest.mark.parametrize("step_control", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_classic_method_retraces_pypower(name, step_control):
    arguments = with_options(CASES[name], method="mips", step_control=step_control)
    ours, theirs = pips(arguments)["output"], their_pips(copy.deepcopy(arguments))["output"]
    assert (ours["iterations"], ours["message"]) == (theirs["iterations"], theirs["message"])
    for mine, reference in zip(ours["hist"][:4], theirs["hist"][:4]):
        assert mine == pytest.approx(reference, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("algorithm", [560, 565])
@pytest.mark.parametrize("case", [pypower.api.case9, pypower.api.case30])
def test_the_classic_method_retraces_pypower_on_power_flow(case, algorithm):
    options = pypower.api.ppoption(QUIET, OPF_ALG=algorithm)
    theirs = pypower.api.runopf(case(), options)
    with use_in_pypower("pypower", method="mips"):
        ours = pypower.api.runopf(case(), options)
    assert ours["raw"]["output"]["status"] == Status.OPTIMAL
    assert ours["raw"]["output"]["iterations"] == theirs["raw"]["output"]["iterations"]
    assert ours["f"] == pytest.approx(theirs["f"], rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("run", "case", "cost"),
    [
        (pypower.api.runopf, pypower.api.case9, 5296.686524),
        (pypower.api.runopf, pypower.api.case30, 576.892336),
        (pypower.api.rundcopf, pypower.api.case9, 5216.026608),
    ],
)
def test_costs_and_prices_through_pypower(run, case, cost, method):
    theirs = run(case(), QUIET)
    with use_in_pypower("pypower", method=method):
        ours = run(case(), QUIET)
    assert ours["success"]
    assert ours["raw"]["output"]["status"] == Status.OPTIMAL
    assert ours["f"] == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(ours["bus"][:, LAM_P], theirs["bus"][:, LAM_P], rtol=2e-3)
    assert pypower.pipsopf_solver.pips is their_pips


@pytest.mark.parametrize(("run", "cost"), [("runopp", 5311.911844), ("rundcopp", 5216.026608)])
def test_costs_and_prices_through_pandapower(run, cost):
    import pandapower
    import pandapower.networks

    ours, theirs = pandapower.networks.case9(), pandapower.networks.case9()
    options = {"numba": False} if run == "runopp" else {}
    getattr(pandapower, run)(theirs, **options)
    with use_in_pypower():
        getattr(pandapower, run)(ours, **options)
    assert ours.res_cost == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(ours.res_bus.lam_p, theirs.res_bus.lam_p, rtol=1e-3)
    with use_in_pypower(max_it=1), pytest.raises(pandapower.OPFNotConverged):
        getattr(pandapower, run)(ours, **options)


def test_an_absent_block_may_have_any_empty_shape():
    def gh_fcn(x):
        return np.zeros((0, 1)), np.array([x @ x - 2]), None, 2 * x

    solution = pips(quadratic(np.zeros((2, 2)), [1, 1]), [-2, -0.5], gh_fcn=gh_fcn)
    assert solution["x"] == pytest.approx([-1, -1])
    assert "ineqnonlin" not in solution["lmbda"]


def test_qps_pips_takes_what_pypower_trips_on():
    x, f, converged, _, _ = qps_pips(H3, [2, -35, -47], None, [], [])
    assert converged
    assert (*x, f) == pytest.approx((3, 5, 7, -249))
    problem = {"c": [1, -1], "xmin": [0, 0], "xmax": [1, 2], "opt": {}}
    x, f, _, _, lmbda = qps_pips(problem)
    assert (*x, f, *lmbda["lower"], *lmbda["upper"]) == pytest.approx(
        (0, 2, -2, 1, 0, 0, 1), abs=1e-7
    )
    assert problem == {"c": [1, -1], "xmin": [0, 0], "xmax": [1, 2], "opt": {}}
    with pytest.raises(ValueError, match="number of variables"):
        qps_pips(None, None, None, None, None)


def test_the_robust_method_mends_the_classic_ones_failures():
    repeated = {
        "f_fcn": quadratic(np.eye(2), [0, 0]),
        "x0": [3, 0],
        "A": np.ones((2, 2)),
        "l": [2, 2],
        "u": [2, 2],
    }
    assert not pips({**repeated, "opt": {"method": "mips"}})["eflag"]
    assert pips(repeated)["x"] == pytest.approx([1, 1])
    assert pips(quadratic(-np.eye(2), [0, 0]), [1, 2])["output"]["status"] == Status.UNBOUNDED


def test_the_hessian_may_be_left_out_and_the_limit_is_reported():
    arguments = {**CASES["hs71"].arguments, "hess_fcn": None}
    assert pips(arguments)["f"] == pytest.approx(17.0140173)
    assert pips({**arguments, "opt": {"max_it": 2}})["output"]["message"] == "Did not converge"
