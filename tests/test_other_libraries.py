"""The manual's lines for other libraries, against those libraries' own solvers or SciPy's.

JAX and PyTorch are too large for the extra ``test``. Their tests run where they are installed.
"""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from pytest import approx

import pdip_numba as pdip

PAGE = (Path(__file__).parents[1] / "docs" / "other-libraries.md").read_text("utf-8")
pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


@pytest.fixture
def section(monkeypatch):
    """Run the page's start and one section, and give their variables. It must call our solver."""
    solved, minimize = [], pdip.minimize

    def recording(*arguments, **keywords):
        solved.append(minimize(*arguments, **keywords))
        return solved[-1]

    def run(title, package):
        pytest.importorskip(package)
        monkeypatch.setattr(pdip, "minimize", recording)
        start, *sections = PAGE.split("\n## ")
        [text] = [each for each in sections if each.startswith(title)]
        variables = {}
        exec("\n".join(re.findall(r"(?ms)^```py\w*\n(.*?)^```", start + text)), variables)
        assert solved and all(result.success for result in solved)
        return variables

    return run


def scipys_fit(page):
    return scipy.optimize.curve_fit(
        page["decay"], page["t"], page["y"], sigma=0.05, absolute_sigma=True
    )


def test_lmfit(section):
    page = section("lmfit", "lmfit")
    found = page["lmfit_result"]
    assert found.success and "traced" not in found.derivatives.values()  # as the page says
    assert list(found.params.valuesdict().values()) == approx(scipys_fit(page)[0], rel=1e-5)


def test_iminuit(section):
    page = section("iminuit", "iminuit")
    minuit, (values, covariance) = page["minuit"], scipys_fit(page)
    assert minuit.valid and list(minuit.values) == approx(values, rel=1e-5)
    assert list(minuit.errors) == approx(np.sqrt(np.diag(covariance)), rel=0.02)
    assert minuit.minos().merrors["rate"].upper == approx(minuit.errors["rate"], rel=0.05)

    product = scipy.optimize.NonlinearConstraint(lambda amplitude, rate: amplitude * rate, 0, 3)
    minuit.scipy(method=pdip.minimize, constraints=product)
    assert np.prod(minuit.values) == approx(3)


def test_statsmodels(section):
    page = section("statsmodels", "statsmodels")
    model, found = page["model"], page["poisson"]
    own = model.fit(disp=False)
    assert found.mle_retvals["converged"]
    assert found.params == approx(own.params) and found.bse == approx(own.bse)

    # With the slope held at its bound, the intercept has a closed form.
    assert own.params[1] < -0.3
    intercept = np.log(page["counts"].sum() / np.exp(-0.3 * page["t"]).sum())
    assert page["bounded"].x == approx([intercept, -0.3])


@pytest.mark.parametrize(("title", "package"), [("JAX", "jax"), ("PyTorch", "torch")])
def test_a_library_with_its_own_derivatives(section, title, package):
    page = section(title, package)
    assert page[f"from_{package}"].x == approx(scipys_fit(page)[0], rel=1e-6)
