"""Draw how a solve converged. matplotlib is an extra, so it is imported only when needed."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdip_numba.reporting._iterate import Iterate

_SIZE = (7.5, 8.0)  # inches
_MOST_MARKERS = 60
_WIDE_RANGE = 1e4  # of magnitudes, beyond which a linear axis hides the later iterations


def picture_formats() -> set[str]:
    """The file extensions that matplotlib can write."""
    return set(_figure_class()().canvas.get_supported_filetypes())


def plot_convergence(
    history: Sequence[Iterate], title: str, path: str | os.PathLike[str] | None
) -> Any:
    """Draw the objective, errors and step lengths against the iteration, and return the figure.

    With a `path` it is saved there. Without one it belongs to pyplot, so that ``plt.show()`` or a
    notebook shows it.
    """
    figure = new_figure(path is None, _SIZE)
    panels = figure.subplots(3, sharex=True, height_ratios=(2, 3, 1.4))
    for draw, panel in zip((_draw_objective, _draw_errors, _draw_steps), panels):
        draw(panel, history)
        _mark_phases(panel, history, labelled=draw is _draw_objective)
        panel.grid(alpha=0.3)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small", loc="best")
    panels[-1].set_xlabel("iteration")
    panels[-1].xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    figure.align_ylabels()
    figure.suptitle(title)
    if path is not None:
        figure.savefig(path, dpi=120)
    return figure


def _figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("plotting needs matplotlib: pip install 'pdip_numba[plot]'") from None
    return Figure


def new_figure(in_pyplot: bool, size: tuple[float, float]) -> Any:
    make = _figure_class()  # needs no display, and leaves the caller's pyplot state alone
    if in_pyplot:
        from matplotlib.pyplot import figure as make  # type: ignore[no-redef]
    return make(figsize=size, layout="constrained")


def _series(history: Sequence[Iterate], name: str) -> np.ndarray:
    """One field of each iterate, with a gap where it is too large for an axis to hold."""
    values = np.array([getattr(iterate, name) for iterate in history], float)
    return np.where(abs(values) < 1e200, values, np.nan)


def _line(panel: Any, history: Sequence[Iterate], values: np.ndarray, **style: Any) -> None:
    style.setdefault("marker", "." if len(history) <= _MOST_MARKERS else "")
    panel.plot(_series(history, "nit"), values, linewidth=1.3, **style)


def _draw_objective(panel: Any, history: Sequence[Iterate]) -> None:
    values = _series(history, "fun")
    _line(panel, history, values, color="black")
    sizes = abs(values[np.isfinite(values)])
    if len(sizes) and sizes.max() > _WIDE_RANGE * (unit := max(sizes.min(), 1.0)):
        panel.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(unit)))
        panel.yaxis.get_major_locator().set_params(numticks=7)
    panel.set_ylabel("objective")


def _draw_errors(panel: Any, history: Sequence[Iterate]) -> None:
    for name in ("feasibility", "stationarity", "complementarity", "mu"):
        values = _series(history, name)
        if not (values > 0).any():  # such as feasibility, when there are no rows
            continue
        style = {"color": "grey", "linestyle": "--", "marker": ""} if name == "mu" else {}
        label = "barrier parameter" if name == "mu" else name
        _line(panel, history, np.where(values > 0, values, np.nan), label=label, **style)
    panel.set_yscale("log")
    panel.set_ylabel("error")


def _draw_steps(panel: Any, history: Sequence[Iterate]) -> None:
    for name, colour in (("primal", "tab:purple"), ("dual", "tab:brown")):
        values = _series(history, f"{name}_step")
        _line(panel, history, np.where(values > 0, values, np.nan), label=name, color=colour)
    panel.set_ylim(-0.05, 1.08)
    panel.set_ylabel("step length")


def _mark_phases(panel: Any, history: Sequence[Iterate], labelled: bool) -> None:
    """Shade the penalty phases and rule the restarts."""
    in_penalty = np.array([False, *(it.phase == "penalty" for it in history), False])
    for k, (start, stop) in enumerate(np.flatnonzero(np.diff(in_penalty)).reshape(-1, 2)):
        span = history[start].nit - 0.5, history[stop - 1].nit + 0.5
        label = "penalty phase" if labelled and k == 0 else None
        panel.axvspan(*span, color="gold", alpha=0.2, linewidth=0, label=label)
    restarts = [b.nit for a, b in itertools.pairwise(history) if b.restarts != a.restarts]
    for k, nit in enumerate(restarts):
        label = "restart" if labelled and k == 0 else None
        panel.axvline(nit, color="tab:red", linestyle=":", label=label)
