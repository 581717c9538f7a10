"""Every traced rule beside its library: at ordinary points, edges, signs, NaN and overflow.

Each is run in both engines, and its derivatives are checked at an ordinary point.
"""

import ast
import cmath
import importlib
import inspect
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy import (
    fft,
    integrate,
    interpolate,
    linalg,
    ndimage,
    optimize,
    signal,
    sparse,
    special,
    stats,
)
from scipy.spatial import distance

import pdip_numba as pdip
from pdip_numba.derivatives.tracing.libraries import _dispatch, _rules
from pdip_numba.derivatives.tracing.libraries._numpy import _calls, _complex
from pdip_numba.derivatives.tracing.libraries._pandas import _elementwise, _methods
from pdip_numba.derivatives.tracing.libraries._scipy import _interpolate, _stats
from tests.derivatives.tracing import cases
from tests.derivatives.tracing.comparison import (
    EDGES,
    OVERFLOWING,
    assert_same,
    assert_same_entry_by_entry,
    grid,
    mixtures,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::FutureWarning")


def seeded(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def is_pole(a):
    return (a < 1e-9) & (abs(a - np.round(a)) < 1e-9)


def is_at_a_jump(a, b):
    """Within rounding of one, but not exactly at it."""
    return (a / b == np.round(a / b)) & (np.fmod(a, b) != 0)


def is_extreme(*inputs):
    return ~(np.abs(inputs) < 1e300).all(0)


# Where a rule is known to differ from its library.
SKIPPED = {
    **dict.fromkeys(["floor_divide", "remainder", "fmod"], is_at_a_jump),
    # SciPy takes the limit where poles cancel, and some of its own results here are overflows.
    **dict.fromkeys(["beta", "binom", "kl_div", "pseudo_huber"], is_extreme),
    "poch": lambda a, m: is_extreme(a, m) | is_pole(a + m),
    "voigt_profile": lambda x, sigma, gamma: (sigma < 0) | (gamma < 0) | (sigma + gamma == 0),
    "betaincc": lambda a, b, x: 1 - x == 1,
    "boxcox": lambda x, power: (x == 0) & (abs(power) < 1e-19),
    "boxcox1p": lambda x, power: (x == -1) & (abs(power) < 1e-19),
    **dict.fromkeys(["inv_boxcox", "inv_boxcox1p"], is_extreme),
}
WITH_AN_ORDER = {"iv", "ive", "kv", "kve", "jv", "pdtr", "pdtrc"}
IN_CASES = {
    "wofz",
    "matmul",
    "vecdot",
    "matvec",
    "invert",
    "bitwise_and",
    "bitwise_or",
    "bitwise_xor",
}


@pytest.mark.parametrize("name", sorted(_rules.UFUNCS.keys() - IN_CASES))
def test_ufunc(name):
    function = ufunc = getattr(np, name, None) or getattr(special, name)
    start = [1.5] if name == "arccosh" else [0.6, 1.7, 0.4][: getattr(ufunc, "nin", 1)]
    if name in WITH_AN_ORDER:
        function, start = lambda x: [ufunc(order, x) for order in (0, 1, 2.5, -3)], [0.6]
    assert_same_entry_by_entry(function, start, grid(len(start), seeded(name)), SKIPPED.get(name))


SHAPES = {"truncnorm": [-1.0, 2.0], "genextreme": [0.2], "genpareto": [-0.2], "bernoulli": [0.3]}
SHAPES |= {"binom": [0.3], "nbinom": [2.5, 0.4], "geom": [0.3], "betabinom": [1.5, 2.5]}
PARAMETERS = [0, 1, -1, 0.5, 2, 3, -3.3, 0.3, 40, np.nan]


def methods_of(distribution, density):
    tails = [name for name in _stats.TAILS if _stats.tail_formula(distribution, name)]
    return [density, f"log{density}", *tails, *(["ppf", "isf"] if distribution.ppf else [])]


@pytest.mark.parametrize("name", _stats.CONTINUOUS)
def test_continuous_distribution(name):
    family, rng = getattr(stats, name), seeded(name)
    methods = methods_of(_stats.CONTINUOUS[name], "pdf")
    shapes = SHAPES.get(name, [2.5, 3.5][: family.numargs])
    methods, count = methods[:4] if name == "exponnorm" else methods, 300  # its logcdf is slow
    tiny = [] if name in ("beta", "f", "truncnorm") else [1e-20, -1e-20]  # these round 1 - x
    x = rng.choice([*PARAMETERS, *tiny, -40, *OVERFLOWING, *rng.normal(size=9)], count)
    standard = np.where(rng.random((count, 2)) < 0.8, [0, 1], rng.choice(PARAMETERS, (count, 2)))
    points = np.c_[x, rng.choice([*PARAMETERS, *shapes * 8], (count, len(shapes))), standard]

    def skipped(x, *rest):  # the end of a support at which the density has a pole
        if name == "fisk":  # SciPy's formula cancels
            return rest[0] == 40
        return (name == "genextreme") & (rest[0] > 1) & (rest[0] * (x - rest[-2]) == rest[-1])

    assert_same_entry_by_entry(
        lambda *given: [getattr(family, method)(*given) for method in methods],
        [0.6, *shapes, -0.9 if name == "pareto" else 0.1, 1.3],
        points,
        skipped,
        logarithms=[method.startswith("log") for method in methods],
    )


@pytest.mark.parametrize("name", _stats.DISCRETE)
def test_discrete_distribution(name):
    family, counts = getattr(stats, name), [-1, 0, 0.5, 1, 3, 7]
    methods = methods_of(_stats.DISCRETE[name], "pmf")
    trials, start = [3] if name in ("binom", "betabinom") else [], SHAPES.get(name, [2.5])

    def function(*shapes):
        return [getattr(family, method)(k, *trials, *shapes) for method in methods for k in counts]

    def skipped(*shapes):  # past the support SciPy's logcdf is 0 even for invalid shapes
        is_logcdf = np.repeat([method == "logcdf" for method in methods], len(counts))
        return np.outer(is_logcdf, np.isnan(family.pmf(0, *trials, *shapes)))

    logarithms = np.repeat([method.startswith("log") for method in methods], len(counts))
    points = grid(len(start), seeded(name), PARAMETERS)
    assert_same_entry_by_entry(function, start, points, skipped, logarithms)


START = np.array([0.7, 1.3, 0.4, 1.83, 0.25, 1.1])
T = np.linspace(0.05, 2.9, 150)
A = np.random.default_rng(0).normal(size=(6, 6))
KNOTS, HEIGHTS = np.array([0, 0.45, 1.15, 1.6, 2.2, 3.0]), np.array([0, 1, 0.5, 2, 1.5, 0])
CUBIC = interpolate.CubicSpline(KNOTS, HEIGHTS)
GAPPY = pd.Series([0.5, np.nan, -1.0, 0.8, np.nan, 1.2], list("abcdef"))


def written(write, target, *args):
    write(target := target.copy(), *args)
    return target


def flat(*results):
    """All of their numbers in a vector, with the two parts of complex ones apart."""
    parts = [np.ravel(np.asarray(result)) for result in results]
    return np.concatenate(
        [k for part in parts for k in (np.real(part), np.imag(part))[: 1 + np.iscomplexobj(part)]]
    )


SPACE = {
    **{
        module.__name__.split(".")[-1]: module
        for module in (cmath, integrate, interpolate, linalg, optimize)
    },
    **{"np": np, "pd": pd, "special": special, "stats": stats, "distance": distance},
    **{"T": T, "A": A, "KNOTS": KNOTS, "HEIGHTS": HEIGHTS, "CUBIC": CUBIC, "GAPPY": GAPPY},
    **{"written": written, "flat": flat, "INDEX": np.array([2, 0, 2, 1, 1, 0])},
    **{
        "fft": fft,
        "ndimage": ndimage,
        "signal": signal,
        "SOS": signal.butter(3, 0.3, output="sos"),
    },
    "LINEAR": interpolate.RegularGridInterpolator((KNOTS, KNOTS), A, "linear", False, None),
    "SMOOTH": interpolate.RegularGridInterpolator(
        (KNOTS, KNOTS), np.dstack([A, A.T]), "cubic", False
    ),
    "SURFACE": interpolate.RectBivariateSpline(KNOTS, KNOTS, A),
    "ND_SPLINE": interpolate.NdBSpline((np.arange(9.0) - 2, np.arange(10.0) - 3), A, (2, 3)),
    **{"sparse": sparse, "sparse_linalg": sparse.linalg},
    "SPARSE": sparse.csr_array(np.triu(A)),
    "FIXED": stats.multivariate_normal([0, 1, 0], np.eye(3) + 0.3),
    "PERIODIC": interpolate.CubicSpline(KNOTS, HEIGHTS, bc_type="periodic"),
    "B_SPLINE": interpolate.make_interp_spline(KNOTS, np.c_[HEIGHTS, KNOTS**2], k=2),
    "BERNSTEIN": interpolate.BPoly.from_power_basis(CUBIC),
    "BARYCENTRIC": interpolate.BarycentricInterpolator(KNOTS[:4], HEIGHTS[:4]),
    "KROGH": interpolate.KroghInterpolator(KNOTS[:4], HEIGHTS[:4]),
    "FITTED": interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=0.1),
    "TCK": interpolate.splrep(KNOTS, HEIGHTS),
}
VARIABLES = {
    "a": "v[0]",
    "b": "v[1]",
    "c": "v[2]",
    "M": "v.reshape(2, 3)",
    "u": "np.resize(v, 150) * T",
    "U": "np.resize(v, (150, 3)) * T[:, None]",
    "S": "np.outer(np.tanh(v[:3]), np.tanh(v[:3])) + np.diag(7 + np.sin(v[3:]))",
    "z": "v[:3] + 1j * v[3:]",
    "r": "v[:3] + 0j",
    "s": "pd.Series(v, list('abcdef'))",
    "t": "pd.Series(v[:4] * 1.1, list('dxab'))",
    "f": "pd.DataFrame({'p': v, 'q': v[::-1] * 1.2}, list('abcdef'))",
    "g": "pd.DataFrame({'p': v, 'q': v**2, 'key': INDEX, 'text': list('uuvvww')})",
}


def function_for(case):
    names = {node.id for node in ast.walk(ast.parse(case)) if isinstance(node, ast.Name)}
    lines = [f"    {name} = {value}\n" for name, value in VARIABLES.items() if name in names]
    exec(f"def function(v):\n{''.join(lines)}    return flat({case})", space := dict(SPACE))
    return space["function"]


def lines(text):
    found = text.strip().splitlines()
    return [pytest.param(line, id=f"{k}:{line[:30]}") for k, line in enumerate(found)]


@pytest.mark.parametrize("case", lines(cases.NUMPY + cases.SCIPY.lstrip()))
def test_function(case):
    assert_same(function_for(case), START, mixtures(START, seeded(case)))


@pytest.mark.parametrize("case", lines(cases.COMPLEX))
def test_complex_function(case):
    points = mixtures(START, seeded(case), [*EDGES, *OVERFLOWING])
    assert_same(function_for(case), START, points)


OPERATORS = ", ".join(
    f"s.{name}(GAPPY + 0.13), s.__{name}__(a + 0.13)"
    for name in [
        *(r + k for k in _elementwise.ARITHMETIC for r in ("", "r")),
        *"lt le gt ge eq ne".split(),
    ]
)


@pytest.mark.parametrize("case", lines(cases.PANDAS + OPERATORS + cases.SKIPPING_NAN))
def test_function_that_skips_nan(case):
    points = mixtures(START, seeded(case), [*EDGES[:10], *[np.nan] * 10, np.inf], 16)
    assert_same(function_for(case), START, points, is_nan_ordinary=True)


def called_in(text):
    """What these cases call: the objects that can be looked up, and the names of all."""
    calls = [
        node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute | ast.Name)
    ]
    found = []
    for node in calls:
        found.append(getattr(node, "attr", None))
        if (source := ast.unparse(node)).replace(".", "").isidentifier():
            found += [eval(source, SPACE)] if source.partition(".")[0] in SPACE else []
    return found


def test_every_rule_has_a_case():
    def missing(rules, text):
        called = called_in(text)
        return [
            rule
            for rule in rules
            if not any(k is rule or (type(k) is str and k == rule) for k in called)
        ]

    real = cases.NUMPY + cases.SKIPPING_NAN + cases.SCIPY
    assert not missing([*_rules.FUNCTIONS, *_calls.MOVES, *_calls.WRITES], real)
    assert not [key for key in _rules.UFUNC_METHODS if "np.{}.{}".format(*key) not in real]
    by_operator = {"add", "subtract", "negative", "positive", "multiply", "divide", "power"}
    by_operator |= {"matmul", "absolute", "conjugate"}
    assert not missing([*_complex.FUNCTIONS, *_complex.UFUNCS.keys() - by_operator], cases.COMPLEX)
    for module in _dispatch.ADAPTERS.keys() - {"pandas"}:
        adapter = _dispatch.adapter_for(module)
        names = [*getattr(adapter, "FUNCTIONS", ()), *getattr(adapter, "MOVES", ())]
        assert not missing(names, cases.COMPLEX if module == "cmath" else real), module
    assert not missing(_stats.JOINT, real)
    made = [type(value) for value in called_in(real)] + called_in(real)
    kinds = [kind for kind in made if isinstance(kind, type)]
    assert not [
        kind for kind, _ in _interpolate.METHODS if not any(issubclass(k, kind) for k in kinds)
    ]
    names = {*_methods.METHODS, *_methods.GROUP_METHODS, *_methods.MOVES}
    named = [name for name in names if not name.startswith("__")]
    assert not missing([*named, *_methods.HANDED_OVER], cases.PANDAS + OPERATORS)


def rules_by_function():
    yield from _rules.FUNCTIONS.items()
    for module in _dispatch.ADAPTERS.keys() - {"pandas"}:
        library = distance if module == "scipy.spatial" else importlib.import_module(module)
        for name, rule in getattr(_dispatch.adapter_for(module), "FUNCTIONS", {}).items():
            yield from [(getattr(library, name), rule)] if hasattr(library, name) else []


def test_a_rule_names_its_options_and_defaults_as_its_library_does():
    """A rule that took any keyword could ignore one."""
    for function, rule in rules_by_function():
        ours, theirs = inspect.signature(rule).parameters, _rules.signature_of(function)
        theirs = theirs.defaults if theirs else {}
        if function is np.piecewise:  # it passes them on
            continue
        assert all(p.kind != p.VAR_KEYWORD for p in ours.values()), function
        for name in ours.keys() & theirs.keys():
            if type(default := theirs[name]) in (bool, int, float, str) and default == default:
                assert ours[name].default == default, (function, name)


def reason_for(case):
    function = function_for(case)
    problem = pdip.Problem(lambda x: 0.0, START, constraints=function, constraint_bounds=(0, None))
    return problem.derivatives["jacobian"].reason


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("np.sum(v, where=INDEX > 0)", "sum is called as it is"),
        ("np.max(v, None, None, False, -9.0)", "max is called as it is"),
        ("np.add.reduce(v, initial=1e-300)", "passes initial to reduce"),
        ("np.cumsum(v, dtype=np.float32)", "passes dtype to cumsum"),
        ("np.multiply(v, 2, dtype=np.float32)", "passes dtype to multiply"),
        ("np.cov(M, aweights=[1, 1, 1])", "cov is called as it is"),
        ("distance.cdist(M, M + 1, w=[1, 1, 1])", "cdist is called as it is"),
        ("special.logsumexp(v, None, None, False, True)", "logsumexp is called as it is"),
        ("s.fillna(0, limit=9)", "passes limit to fillna"),
        ("s.to_numpy(na_value=0.0)", "passes na_value to to_numpy"),
        ("s.align(t, fill_value=0)[0]", "passes fill_value to align"),
        ("s.map(np.exp, 'ignore')", "passes na_action to map"),
        ("s * s.hasnans", "hasnans"),
        ("f.groupby('p').q.sum()", "column that is not constant"),
        ("s.rolling(2, min_periods=1).median()", "cannot be traced"),
    ],
)
def test_what_a_rule_does_not_understand_is_refused(case, reason):
    assert reason in reason_for(case)


@pytest.mark.parametrize("body", ["a * y - 1", "y if a > 0 else -y"])
@pytest.mark.parametrize(
    "call",
    [
        "optimize.leastsq(lambda y: BODY, [1.0])[0]",
        "optimize.root(lambda y: BODY, [1.0], method='lm').x",
        "integrate.dblquad(lambda y, t: BODY, 0, 1, 0, 1)[0]",
        "integrate.ode(lambda t, y: BODY).set_initial_value([1.0]).integrate(1)",
    ],
)
def test_a_refusal_in_a_callback_prints_nothing(call, body, capfd):
    assert reason_for(call.replace("BODY", body))
    assert capfd.readouterr() == ("", "")
