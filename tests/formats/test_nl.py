"""Reading well-formed .nl files."""

import codecs
import gzip
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pdip_numba as pdip
from pdip_numba.formats._nl._reader import read_nl_file
from tests.formats.nl_writer import (
    ADD,
    FORMS,
    INF,
    MUL,
    POW,
    SIN,
    SUB,
    SUM,
    Model,
    every_segment,
    minimise,
    production,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.nl"


def check_every_segment(path):
    model = read_nl_file(path)
    problem = model.problem
    assert_array_equal(problem.x0, [0.5, -1.25, 2])
    assert_array_equal(problem.bounds, [[-4, -INF, -3], [4, 9, INF]])
    assert_array_equal(problem.constraint_bounds, [[-1.5, -INF, -6, -INF, 1], [40, 8, INF, INF, 1]])
    assert_array_equal(model.duals, [0.25, 0, 0, 0, -2])
    assert model.suffixes == {
        ("variable", "scaling_factor"): {0: 0.5, 2: 1e-3},
        ("row", "sstatus"): {1: -3},
    }
    a, b, c = x = np.array([0.3, 0.7, -1.1])
    d, slope, e = 2 * a + b * c, np.array([2, c, b]), np.exp(2 * a + b * c)
    assert problem.objective(x) == pytest.approx(d**2 + np.sin(a) + 3 * c)
    assert_allclose(problem.gradient(x), 2 * d * slope + [np.cos(a), 0, 3])
    assert_allclose(problem.constraints(x), [e, a * b + 0.5 + a, -2.5 * b, c, a + c])
    jacobian = [e * slope, [b + 1, a, 0], [0, -2.5, 0], [0, 0, 1], [1, 0, 1]]
    assert_allclose(problem.jacobian(x).toarray(), jacobian)
    hessian = (2 + 3 * e) * np.outer(slope, slope)
    hessian += [[-np.sin(a), 5, 0], [5, 0, 2 * d + 3 * e], [0, 2 * d + 3 * e, 0]]
    assert_allclose(problem.hessian(x, [3, 5, 1, 1, 1]).toarray(), hessian)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["model.nl", "model.nl.gz"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_segment_in_every_form(tmp_path, form, name, pack):
    (tmp_path / name).write_bytes(pack(every_segment().to_bytes(form)))
    check_every_segment(tmp_path / name)


RESAVED = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "cr": lambda text: text.replace(b"\n", b"\r"),
    "bom": lambda text: codecs.BOM_UTF8 + text,
    "bom and crlf": lambda text: codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n"),
    "utf-16 le": lambda text: codecs.BOM_UTF16_LE + text.decode().encode("utf-16-le"),
    "utf-16 be": lambda text: codecs.BOM_UTF16_BE + text.decode().encode("utf-16-be"),
    "trailing blank lines": lambda text: text + b"\n \r\n\t\n  ",
    "leading blank lines": lambda text: b"\n\r\n" + text,
    "trailing blanks": lambda text: text.replace(b"\n", b" \t\n"),
    "comments": lambda text: text.replace(b"\n", "\t#x[1] # C0 é\n".encode()),
    "tabs": lambda text: text.replace(b" ", b"\t"),
}


@pytest.mark.parametrize("change", RESAVED)
def test_a_resaved_file_reads_like_a_clean_one(path, change):
    path.write_bytes(RESAVED[change](every_segment().to_bytes()))
    check_every_segment(path)


def test_segments_may_come_in_any_order(path):
    model = every_segment()
    segments = model.segments()  # the third defines a variable, which must precede its uses
    path.write_bytes(model.header() + b"".join(segments[:3] + segments[:2:-1]))
    check_every_segment(path)


def test_a_file_in_jumps_style(path):
    """No comments, six counts on line 2, constants in C segments, and no G for `min 0`."""
    header = (
        "g3 1 1 0\n 2 2 1 0 1 0\n 1 1\n 0 0\n 1 0 0\n 0 0 0 1\n 0 0 0 0 0\n 3 0\n 0 0\n 0 0 0 0 0\n"
    )
    body = "C0,o1,o5,v0,n2,n4,C1,n1.5,O0 0,n0,x2,0 1,1 0,r,4 0,2 5,b,2 0,1 2.0e1,k1,2,J0 1,0 0,"
    path.write_text(header + (body + "J1 2,0 1,1 1,").replace(",", "\n"))
    problem = pdip.read_nl(path)
    assert_allclose(problem.constraints([3, 1]), [5, 5.5])
    assert_array_equal(problem.bounds, [[0, -INF], [INF, 20]])
    assert pdip.solve(problem).x[0] == pytest.approx(2)


@pytest.mark.parametrize("labels", [False, True])
def test_a_file_from_pyomos_writer(path, labels):
    pyo = pytest.importorskip("pyomo.environ")
    from pyomo.core.expr.calculus.derivatives import differentiate

    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b c", "=d"], bounds=(0.1, 5), initialize={"a": 1.5, "b c": 0.4, "=d": 2})
    a, b, c = m.x.values()
    m.shared = pyo.Expression(expr=a * pyo.exp(b) + 2 * c)
    m.nested = pyo.Expression(expr=pyo.sqrt(m.shared) + a)
    m.first = pyo.Constraint(expr=(1, m.shared**2 + pyo.log10(c) / b, 90))
    m.second = pyo.Constraint(expr=m.nested + pyo.Expr_if(a <= c, a**b, c) + abs(b - a) >= 1)
    m.profit = pyo.Objective(expr=pyo.atan(m.nested * b) - c + 7, sense=pyo.maximize)
    _, key = m.write(str(path), io_options={"symbolic_solver_labels": labels})
    symbols = m.solutions.symbol_map[key].bySymbol
    variables, rows = [symbols[f"v{j}"] for j in range(3)], [symbols["c0"], symbols["c1"]]

    problem = pdip.read_nl(path)
    assert problem.maximize
    assert_array_equal(problem.x0, [v.value for v in variables])
    assert problem.objective(problem.x0) == pytest.approx(pyo.value(m.profit))
    assert_allclose(problem.constraints(problem.x0), [pyo.value(row.body) for row in rows])
    assert_allclose(problem.gradient(problem.x0), differentiate(m.profit.expr, wrt_list=variables))
    assert problem.variable_names == (tuple(v.name for v in variables) if labels else None)
    assert problem.row_names == (("first", "second") if labels else None)


OPERATORS = {
    0: np.add, 1: np.subtract, 2: np.multiply, 3: np.divide, 4: np.fmod, 5: np.power,
    6: lambda a, b: max(a - b, 0), 11: min, 12: max, 13: np.floor, 14: np.ceil, 15: np.abs,
    16: np.negative, 20: np.logical_or, 21: np.logical_and, 22: np.less, 23: np.less_equal,
    24: np.equal, 28: np.greater_equal, 29: np.greater, 30: np.not_equal, 34: np.logical_not,
    35: lambda c, a, b: a if c else b, 37: np.tanh, 38: np.tan, 39: np.sqrt, 40: np.sinh,
    41: np.sin, 42: np.log10, 43: np.log, 44: np.exp, 45: np.cosh, 46: np.cos, 47: np.arctanh,
    48: np.arctan2, 49: np.arctan, 50: np.arcsinh, 51: np.arcsin, 52: np.arccosh, 53: np.arccos,
    54: lambda a, b, c: a + b + c, 55: lambda a, b: np.trunc(a / b), 70: lambda *v: all(v),
    71: lambda *v: any(v), 76: np.power, 77: np.square, 78: np.power,
    79: lambda a: 1 / (1 + np.exp(-a)), 80: lambda a, b: -((-a) ** b) if a < 0 else a**b,
}  # fmt: skip
ARITY = {6: 2, 11: 3, 12: 3, 35: 3, 54: 3, 55: 2, 70: 3, 71: 3, 79: 1, 80: 2}
SMOOTH_POINTS = np.array([[0.3, 0.8, 0.55], [1.7, 0.6, -2.2], [-0.45, 1.3, 2.1], [-2.6, -0.7, 0.2]])
TIES = np.array([[0.0, 2.0, 3.0], [2.0, 2.0, 0.0], [0.0, 0.0, 0.0]])


@pytest.mark.parametrize("code", OPERATORS)
@np.errstate(all="ignore")
def test_each_operator_and_its_derivatives_against_numpy(path, code):
    arity = ARITY.get(code) or OPERATORS[code].nin

    def reference(x):
        return float(OPERATORS[code](*x[:arity]))

    def read(operands):
        return pdip.read_nl(minimise((code, *operands[:arity]), [1, 1, 1]).write(path))

    def slope(function, x):
        return [(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]

    problem = read(["v0", "v1", "v2"])
    for x in [*SMOOTH_POINTS, *TIES]:
        if np.isfinite(reference(x)):
            assert problem.objective(x) == pytest.approx(reference(x), rel=1e-14)
            assert read(x.tolist()).objective(x) == pytest.approx(reference(x), rel=1e-14)
    inside = [x for x in SMOOTH_POINTS if np.isfinite(reference(x))]
    assert inside
    for x in inside:
        assert_allclose(problem.gradient(x), slope(reference, x), rtol=1e-6, atol=1e-8)
        hessian = problem.hessian(x, []).toarray()
        assert_allclose(hessian, slope(problem.gradient, x), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("expression", "x", "value", "slope"),
    [
        ((35, (29, "v0", 0), (39, "v0"), (MUL, 3, "v0")), -2, -6, 3),  # the root is not taken
        ((79, "v0"), -800, 0, 0),
        ((79, "v0"), 800, 1, 0),
        ((79, "v0"), 0, 0.5, 0.25),
        ((80, "v0", 1), 0, 0, 1),
        ((POW, "v0", 3), -2, -8, 12),
        ((SUM,), 1, 0, 0),
        ((11, "v0"), 4, 4, 1),
    ],
)
def test_operators_at_awkward_points(path, expression, x, value, slope):
    problem = pdip.read_nl(minimise(expression, [x]).write(path))
    assert (problem.objective([x]), problem.gradient([x])[0]) == (value, slope)
    assert np.isfinite(problem.hessian([x], []).toarray()).all()


SPELLINGS = [
    "1.",
    ".5",
    "+3",
    "-0",
    "1D3",
    "1E+02",
    "007",
    "1e-400",
    "4.9e-324",
    "9007199254740993",
]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30))
def test_numbers_are_rounded_correctly(tmp_path_factory, values):
    words = [form % v for v in values for form in ("%r", "%.25e", "%.6g", "%f")] + SPELLINGS
    words = [word for word in words if np.isfinite(float(word.replace("D", "e")))]
    model = minimise(0, [0] * len(words))
    starts = f"x{len(words)}\n" + "".join(f"{j} {word}\n" for j, word in enumerate(words))
    path = tmp_path_factory.getbasetemp() / "numbers.nl"
    path.write_bytes(model.to_bytes() + starts.encode())
    assert pdip.read_nl(path).x0.tolist() == [float(word.replace("D", "e")) for word in words]


def test_infinite_limits_may_be_spelled_out(path):
    text = minimise("v0", [0], bounds=[(-7, 7)]).to_bytes()
    for limits in (b"-inf Inf", b"-Infinity +INFINITY", b"-1e20 1e999"):
        path.write_bytes(text.replace(b"-7.0 7.0", limits))
        assert_array_equal(pdip.read_nl(path).bounds, [[-INF], [INF]])


def test_defined_variables_are_shared_not_expanded(path):
    """Each doubles the one before, so written out the objective would have 2^200 terms."""
    defined = [((ADD, f"v{k}", (MUL, 0.5, f"v{k}")), {k: 0.5}) for k in range(200)]
    problem = pdip.read_nl(minimise("v200", [1], defined=defined).write(path))
    assert problem.gradient([1]) == pytest.approx([2.0**200])


@pytest.mark.parametrize("maximise", [True, False])
def test_the_sense_is_kept(path, maximise):
    result = pdip.solve(pdip.read_nl(production(maximise).write(path)))
    assert result.fun == pytest.approx(36 if maximise else -36)
    assert_allclose(result.y, [0, 1.5, 1], atol=1e-6)


@pytest.mark.parametrize("maximise", [True, False])
def test_starting_duals_are_used_with_our_signs(path, maximise):
    model = Model([1, 1], [((MUL, "v0", "v1"), {}, maximise)], [(0, {0: 1, 1: 1}, 3, 3)])
    model.duals = {0: 2.5}
    result = pdip.solve(pdip.read_nl(model.write(path)), max_iter=0)
    assert result.y == pytest.approx([2.5 if maximise else -2.5])


def test_no_objective(path):
    model = Model([1], rows=[((POW, "v0", 2), {0: 0}, 2, 2)])
    result = pdip.solve(pdip.read_nl(model.write(path)))
    assert (result.success, result.fun) == (True, 0)
    assert result.x == pytest.approx([2**0.5])


def test_the_first_of_several_objectives_is_used(path):
    model = Model([0], [((POW, (SUB, "v0", 2), 2), {}, False), (0, {0: 5}, True)])
    problem = pdip.read_nl(model.write(path))
    assert (problem.maximize, problem.objective([5])) == (False, 9)


@pytest.mark.parametrize("form", FORMS)
def test_suffixes_of_all_four_kinds(path, form):
    model = production()
    model.suffixes = [(0, "a", {1: 7}), (5, "a", {2: 0.5}), (2, "b", {0: 1}), (7, "c", {0: -1.5})]
    assert read_nl_file(model.write(path, form)).suffixes == {
        ("variable", "a"): {1: 7},
        ("row", "a"): {2: 0.5},
        ("objective", "b"): {0: 1},
        ("problem", "c"): {0: -1.5},
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["my.model.nl", "my.model.nl.gz", "my.model.NL"])
def test_names_come_from_col_and_row_files(tmp_path, name, encoding):
    (tmp_path / "my.model.col").write_bytes("x['Köln', 1]\r\nθ\r\n\r\n".encode(encoding))
    (tmp_path / "my.model.row").write_bytes("a\nb\nc\nprofit".encode(encoding))
    problem = pdip.read_nl(production().write(tmp_path / name))
    assert problem.variable_names == ("x['Köln', 1]", "θ")
    assert problem.row_names == ("a", "b", "c")


def test_names_may_go_on_with_defined_variables_and_need_not_be_unicode(path):
    path.with_suffix(".col").write_bytes(b"\xe4\n\xf6\nc\nshared\n")
    assert pdip.read_nl(every_segment().write(path)).variable_names == (r"\xe4", r"\xf6", "c")


def test_empty_files_of_names_are_no_names(path):
    path.with_suffix(".col").touch()
    path.with_suffix(".row").touch()
    problem = pdip.read_nl(production().write(path))
    assert (problem.variable_names, problem.row_names) == (None, None)


def test_a_problem_from_a_file_pickles(path):
    problem = pickle.loads(pickle.dumps(pdip.read_nl(production().write(path))))
    assert pdip.solve(problem).fun == pytest.approx(36)


@pytest.mark.parametrize("form", ["text", "big"])
def test_a_chain_100_000_deep(path, form):
    expression, value, slope = "v0", 1.0, 1.0
    for _ in range(100_000):
        expression, value, slope = (SIN, expression), np.sin(value), slope * np.cos(value)
    problem = pdip.read_nl(minimise(expression, [1]).write(path, form))
    assert problem.objective([1]) == pytest.approx(value, rel=1e-9)
    assert problem.gradient([1]) == pytest.approx([slope], rel=1e-8)
    assert np.isfinite(problem.hessian([1], []).toarray()).all()


def test_a_long_sum_nested_to_the_left_keeps_a_diagonal_hessian(path):
    n, expression = 20_000, 0
    for j in range(n):
        expression = (ADD, expression, (POW, f"v{j}", 2))
    problem = pdip.read_nl(minimise(expression, [1] * n).write(path))
    assert problem.objective(problem.x0) == n
    assert problem.hessian(problem.x0, []).nnz == n
