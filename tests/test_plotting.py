"""`Result.plot`."""

import dataclasses
import sys

import numpy as np
import pytest

import pdip_numba as pdip
from tests.formats.nl_writer import LOG, infeasible, minimise, parabola, production

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def solve(tmp_path):
    def run(model, history=True, **options):
        return pdip.solve(pdip.read_nl(model.write(tmp_path / "a.nl")), history=history, **options)

    return run


def test_the_picture_shows_the_history(solve, tmp_path):
    result = solve(production())
    figure = result.plot(tmp_path / "a.svg")
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert figure.get_suptitle().startswith("OPTIMAL")
    assert list(figure.axes[0].lines[0].get_ydata()) == [it.fun for it in result.history]
    errors = {line.get_label(): line.get_ydata() for line in figure.axes[1].lines}
    assert errors["complementarity"][-1] == result.history[-1].complementarity
    assert figure.axes[1].get_yscale() == "log"


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (minimise(0, [0]), {}),
        (parabola(0), {"max_iter": 0}),
        (infeasible(), {}),
        (production(), {"method": "mips"}),
    ],
)
def test_unusual_runs_draw_without_warnings(solve, tmp_path, model, options):
    solve(model, **options).plot(tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_phases_restarts_and_wild_values(solve, tmp_path):
    result = solve(production())
    values = [np.nan, np.inf, -1e308, -1e30, 0, 1]
    result.history = [
        dataclasses.replace(result.history[0], nit=k, fun=v, phase="penalty", restarts=k // 3)
        for k, v in enumerate(values)
    ]
    top = result.plot(tmp_path / "a.png").axes[0]
    assert top.get_legend_handles_labels()[1] == ["penalty phase", "restart"]
    assert top.get_yscale() == "symlog"


def test_without_a_path_the_figure_is_pyplots(solve):
    matplotlib.use("agg")
    from matplotlib import pyplot

    figure = solve(production()).plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_what_is_missing_is_named(solve, monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        solve(production(), history=False).plot()
    with pytest.raises(ValueError, match="before its first iterate"):
        solve(minimise((LOG, "v0"), [-5], bounds=[(-9, -1)])).plot()
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"pdip_numba\[plot\]"):
        solve(production()).plot()
