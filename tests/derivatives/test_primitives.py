"""Every entry of the table of primitives, in every engine, beside NumPy's or SciPy's function."""

import numpy as np
import pytest
from scipy import special

import pdip_numba as pdip
from pdip_numba.derivatives.primitives import Op, Trait
from pdip_numba.derivatives.primitives._dispatch import make_available
from pdip_numba.derivatives.tracing._values import is_traced, node
from tests.derivatives.tracing.support import assert_close, assert_exact, slope_along, using

# What no library has under the table's name.
OWN = {
    Op.GUARDED_MULTIPLY: np.multiply,
    Op.GATE: lambda a, b: np.where(a != 0, b, 0.0),
    Op.FREEZE: np.positive,
}
# Their values are no functions of their operands alone; test_routines.py and the kinks use them.
STRUCTURAL = {Op.INPUT, Op.CONSTANT, Op.SLOPE, Op.ARGUMENT, Op.CALL, Op.RESULT}
OF_NUMBERS = [op for op in Op if op not in STRUCTURAL and op.rule.arity < 3]
# Single nodes go to a tape, or to a program's sequence; long arrays to a program's rows.
ENGINES = {"tape": ("tape", 2), "sequence": ("arrays", 2), "rows": ("arrays", 130)}


def real(op):
    name = op.name.lower()
    return OWN.get(op) or getattr(np, name, None) or getattr(special, name)


def inside(domain, share):
    """A number in the domain, for a share between 0 and 1."""
    low, high = domain
    low = low if np.isfinite(low) else min(high, 2.0) - 3.0
    return low + share * ((high if np.isfinite(high) else low + 3.0) - low)


def function_of(op, length):
    assert make_available(op)
    spread, slopes = np.linspace(0.9, 1.1, length), op.rule.slopes or ("", "")

    def function(x):
        shares = x[0] * x[1] * spread, x[1] ** 2 * spread[::-1]
        operands = [
            inside(domain, 0.5 if slope is None else share)
            for domain, share, slope in zip(op.rule.domain, shares, slopes)
        ]
        return x[0] * (node(op, *operands) if is_traced(operands) else real(op)(*operands))

    return function


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("op", OF_NUMBERS, ids=lambda op: op.name)
def test_value_and_derivatives(unsandboxed, op, engine):
    chosen, length = ENGINES[engine]
    function, x = function_of(op, length), np.array([0.55, 0.8])
    if op.traits & (Trait.DIFFERENTIABLE | Trait.JUMPS):
        assert_exact(function, x, chosen, step=1e-5)
        return
    with using(chosen):  # it counts as a constant
        problem = pdip.Problem(lambda x: np.sum(function(x)), x)
        assert_close(problem.objective(x), function(x).sum(), 1e-13)
    assert_close(problem.gradient(x), np.array([function(x).sum() / x[0], 0.0]), 1e-13)


@pytest.mark.parametrize("op", [op for op in OF_NUMBERS if op.rule.slopes], ids=lambda op: op.name)
def test_jacobian_in_the_kernel_of_fits(unsandboxed, op):
    function, x = function_of(op, 130), np.array([0.55, 0.8])
    target = function(x)
    fit = pdip.least_squares(lambda x: function(x) - target, x)
    for column, direction in zip(fit.jac.T, np.eye(2)):
        assert_close(column, slope_along(function, x, direction, 1e-5), 1e-9)


def test_released_numbers_stay():
    """Pickled tapes hold them."""
    released = (
        "INPUT CONSTANT ADD MULTIPLY SUBTRACT DIVIDE POWER ARCTAN2 MINIMUM MAXIMUM GATE "
        "GUARDED_MULTIPLY LESS LESS_EQUAL EQUAL SIGN FLOOR NEGATIVE SQUARE ABSOLUTE SQRT EXP LOG "
        "SIN COS TAN ARCSIN ARCCOS ARCTAN SINH COSH TANH ARCSINH ARCCOSH ARCTANH EXPM1 LOG1P ERF "
        "SLOPE ZETA BETALN GAMMAINC GAMMAINCC STDTR IVE KVE JV FREEZE GAMMALN GAMMA RGAMMA PSI "
        "ERFC ERFCX ERFINV ERFCINV DAWSN NDTR LOG_NDTR NDTRI I0E I1E EXP1 EXPI BETAINC"
    ).split()
    assert [Op(number).name for number in range(len(released))] == released
    assert sorted(Op) == list(range(len(Op.__members__)))


FLAT_AFTER_OVERFLOW = {
    "logistic": lambda z: 1 / (1 + np.exp(z)),
    "scaled logistic": lambda z: z / (1 + z * np.exp(z)),
    "secant": lambda z: 1 / np.cosh(z) ** 2,
    "gompertz": lambda z: np.exp(-np.exp(z)),
    "dose": lambda z: 1 / (1 + 10.0**z),
    "richards": lambda z: (1 + np.exp(z)) ** -1.5,
    "planck": lambda z: z**3 / np.expm1(z),
    "gudermann": lambda z: np.arctan(np.sinh(z)),
    "tanh": lambda z: np.tanh(np.exp(z)),
    "erf": lambda z: special.erf(np.exp(z)),
    "gamma": lambda z: 1 / special.gamma(z),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", FLAT_AFTER_OVERFLOW)
def test_a_value_that_is_flat_after_an_overflow_has_flat_derivatives(name, engine):
    chosen, length = ENGINES[engine]
    data, x, shape = np.linspace(800, 900, length), np.array([1.0, 2.0]), FLAT_AFTER_OVERFLOW[name]

    def values(x):
        return shape(x[0] * data + x[1] ** 2) + x[0] * x[1]

    with using(chosen), np.errstate(all="ignore"):
        rows = pdip.Problem(lambda x: 0.0, x, constraints=values, constraint_bounds=(0, None))
        total = pdip.Problem(lambda x: np.mean(values(x)), x)
        assert rows.derivatives["hessian"].kind == total.derivatives["hessian"].kind == "exact"
    np.testing.assert_allclose(total.gradient(x), [2, 1])
    np.testing.assert_allclose(rows.jacobian(x).toarray(), [[2, 1]] * length)
    for hessian in total.hessian(x, []), rows.hessian(x, np.full(length, 1 / length)):
        np.testing.assert_allclose(hessian.toarray(), [[0, 1], [1, 0]], atol=1e-14)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_logarithm_of_a_tiny_logistic_keeps_its_slope(engine):
    chosen, length = ENGINES[engine]
    data = np.linspace(400, 600, length)
    with using(chosen):
        problem = pdip.Problem(lambda w: -np.sum(np.log(1 / (1 + np.exp(w[0] * data)))), [1.0])
        assert problem.gradient([1.0]) == pytest.approx(data.sum())
