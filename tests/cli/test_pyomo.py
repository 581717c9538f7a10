"""The command as Pyomo's solver, through each of its interfaces for .nl files."""

import os

import pytest

from tests.cli.support import find_command

pyo = pytest.importorskip("pyomo.environ")


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    path = find_command(tmp_path_factory.mktemp("bin"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(path.parent), prepend=os.pathsep)
        yield str(path)


@pytest.fixture
def solver(command):
    return pyo.SolverFactory("pdip")


def production(sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.plant = pyo.ConstraintList()
    for row in (m.x <= 4, 2 * m.y <= 12, 3 * m.x + 2 * m.y <= 18):
        m.plant.add(row)
    sign = 1 if sense == pyo.maximize else -1
    m.profit = pyo.Objective(expr=sign * (3 * m.x + 5 * m.y), sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m, sign


def hs71(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    a, b, c, d = m.x.values()
    sign = -1 if sense == pyo.maximize else 1
    m.cost = pyo.Objective(expr=sign * (a * d * (a + b + c) + c), sense=sense)
    m.product = pyo.Constraint(expr=a * b * c * d >= 25)
    m.sphere = pyo.Constraint(expr=a**2 + b**2 + c**2 + d**2 == 40)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    return m, sign


@pytest.mark.parametrize(("name", "sense"), [("pdip", pyo.maximize), ("asl:pdip", pyo.minimize)])
def test_an_optimum_and_its_duals(command, name, sense):
    m, sign = production(sense)
    solver = pyo.SolverFactory(name)
    assert solver.available()
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.x.value, m.y.value) == pytest.approx((2, 6))
    duals = [m.dual[row] for row in m.plant.values()]
    assert duals == pytest.approx([0, 1.5 * sign, sign], abs=1e-6)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_an_ipopt_script_with_bound_duals_and_a_warm_start(command, sense):
    m, sign = hs71(sense)
    solver = pyo.SolverFactory("ipopt", executable=command)
    solver.set_options("tol=1e-9 mu_init=0.5 max_cpu_time=600 linear_solver=mumps")
    solver.options["OF_mu_strategy"] = "adaptive"

    def check(tolerance):
        found = [m.cost(), m.dual[m.product], m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]]
        expected = [sign * value for value in (17.0140173, 0.5522937, -0.1614686, 1.0878712)]
        assert found == pytest.approx(expected, rel=tolerance)
        assert m.ipopt_zU_out[m.x[0]] == pytest.approx(0, abs=tolerance)

    pyo.assert_optimal_termination(solver.solve(m))
    check(1e-6)
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    # With no iteration allowed, the multipliers that come back are those that went in.
    solver.solve(m, options={"warm_start_init_point": "yes", "max_iter": 0})
    check(1e-2)


def test_infeasible_with_the_models_names(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 2), initialize=dict(enumerate([-1.9, -0.6, -0.8])))
    m.need = pyo.Constraint(["é\n\nOptions\n", "b: 1"])
    m.need["é\n\nOptions\n"], m.need["b: 1"] = m.x[0] + m.x[1] <= -3, m.x[1] + m.x[2] >= 2
    m.cost = pyo.Objective(expr=1)
    results = solver.solve(m, symbolic_solver_labels=True)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "need[" in results.solver.message


def test_crossed_bounds_are_infeasible(solver):
    m, _ = production(pyo.maximize)
    m.x.setub(-1)
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible


def test_unbounded(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.row = pyo.Constraint(expr=m.x + m.y >= 1)
    m.cost = pyo.Objective(expr=-(m.x**3 + m.y**3))
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.unbounded


def test_no_objective(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.root = pyo.Constraint(expr=m.x**3 == 8)
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize("feature", ["integer variables", "special ordered sets"])
def test_a_discrete_model_is_refused_by_name(solver, caplog, feature):
    from pyomo.common.errors import ApplicationError

    m, _ = hs71()
    if feature == "integer variables":
        m.x[0].domain = pyo.Integers
    else:
        m.choice = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(ApplicationError):
        solver.solve(m)
    assert feature in caplog.text


def test_the_newer_ipopt_interface(command, caplog):
    ipopt = pytest.importorskip("pyomo.contrib.solver.solvers.ipopt")
    m, _ = hs71()
    options = {"tol": 1e-9, "linear_solver": "ldl", "method": "penalty_barrier"}
    results = ipopt.Ipopt(executable=command).solve(m, solver_options=options, time_limit=600)
    assert results.incumbent_objective == pytest.approx(17.0140173)
    assert results.solution_loader.get_duals()[m.product] == pytest.approx(0.5522937)
    assert results.solution_loader.get_reduced_costs()[m.x[0]] == pytest.approx(1.0878712)
    log = results.extra_info.iteration_log
    assert len(log) == results.extra_info.iteration_count + 1
    assert log[-1]["objective"] == pytest.approx(17.0140173)
    assert [r.message for r in caplog.records if "Ipopt version" not in r.message] == []


@pytest.fixture
def appsi(command):
    from pyomo.common.fileutils import Executable
    from pyomo.contrib.appsi.solvers import Ipopt

    solver = Ipopt()
    solver.config.executable = Executable(command)
    if not solver.available():
        pytest.skip("this Pyomo lacks APPSI's compiled extension")
    return solver


def test_the_appsi_interface(appsi):
    m, _ = hs71()
    appsi.ipopt_options["mu_strategy"] = "adaptive"  # whose note must not move any line
    assert appsi.solve(m).best_feasible_objective == pytest.approx(17.0140173)
    assert appsi.get_duals()[m.product] == pytest.approx(0.5522937)
    assert appsi.get_reduced_costs()[m.x[0]] == pytest.approx(1.0878712)


def test_appsi_knows_each_verdict(appsi):
    appsi.config.load_solution = False
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)  # no bounds, so empty suffixes
    m.row = pyo.Constraint(expr=m.x + m.y >= 1)
    m.cost = pyo.Objective(expr=-(m.x**3 + m.y**3))
    assert appsi.solve(m).termination_condition.name == "unbounded"
    m.other = pyo.Constraint(expr=m.x**2 + m.y**2 <= 0.1)
    assert appsi.solve(m).termination_condition.name == "infeasible"
    appsi.ipopt_options["max_iter"] = 1
    assert appsi.solve(m).termination_condition.name == "maxIterations"
    m.x.setlb(2), m.x.setub(1)
    assert appsi.solve(m).termination_condition.name == "infeasible"


def test_parmest_reads_the_output_file(command):
    from pyomo.contrib.parmest.utils.ipopt_solver_wrapper import ipopt_solve_with_stats

    solver = pyo.SolverFactory("ipopt", executable=command)
    results, solved, iterations, _, shift = ipopt_solve_with_stats(hs71()[0], solver)
    assert solved and f"after {iterations} iterations" in results.solver.message
    assert shift == "-" or float(shift) < 0
