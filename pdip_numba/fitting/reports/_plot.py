"""Draw a `FitResult`: the data, the curve and its band, and below them the residuals."""

import os
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.fitting.reports._text import rounded
from pdip_numba.reporting._plotting import new_figure

_SIZE = (7.5, 5.5)  # inches
_GRID = 600  # points of the curve
_MOST_ERROR_BARS = 300
_MOST_VALUES = 8  # in the legend


def _is_logarithmic(x: Floats) -> bool:
    """Whether most of the points crowd at the low end of several decades."""
    low, high = x.min(), x.max()
    return bool(low > 0.0 and high > 100.0 * low and np.median(x) < 0.1 * high)


def _grid(fit: Any, x: Floats, is_logarithmic: bool) -> Floats | None:
    """Points between the data's, unless the model's values depend on which points there are."""
    space = np.geomspace if is_logarithmic else np.linspace
    is_known = np.isfinite(x)
    grid = np.union1d(x[is_known], space(x[is_known].min(), x[is_known].max(), _GRID))
    try:
        values, own = fit.predict(grid), fit.predict()[is_known]
        is_pointwise = np.allclose(
            values[grid.searchsorted(x[is_known])], own, 0.0, 1e-4 * np.ptp(own)
        )
    except Exception:
        return None
    return grid if is_pointwise and values.shape == grid.shape else None


def _legend(fit: Any) -> str:
    lines = []
    for name, value in fit.values.items():
        error = fit.errors[name]
        spread = "(fixed)" if name in fit.fixed else f"± {error:#.3g}".rstrip(".")
        lines.append(f"{name} = {rounded(value, error)} {spread}")
    return "\n".join(lines).replace("$", r"\$") if len(lines) <= _MOST_VALUES else "fit"


def plot_fit(
    fit: Any,
    x: Floats | None,
    dates: np.ndarray | None,
    y: Floats,
    errors: Floats | None,
    is_counts: bool,
    labels: tuple[Any, Any],
    level: float,
    path: str | os.PathLike[str] | None,
) -> Any:
    """`x` is None if there are several predictors; the points are then drawn in their order."""
    figure = new_figure(path is None, _SIZE)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    is_logarithmic = x is not None and dates is None and _is_logarithmic(x[np.isfinite(x)])
    grid = None if x is None else _grid(fit, x, is_logarithmic)
    places = np.arange(len(y), dtype=float) if x is None else x
    order = np.argsort(places) if grid is None else slice(None)
    along = (places if grid is None else grid)[order]
    if dates is not None:
        places, along = dates, _as_dates(along, dates.dtype)

    size = 4.0 if len(y) <= _MOST_ERROR_BARS else 1.5
    dots = {"marker": "o", "markersize": size, "linestyle": "", "color": "0.25"}
    bars = None if is_counts or len(y) > _MOST_ERROR_BARS else errors
    top.errorbar(places, y, bars, elinewidth=0.8, ecolor="0.6", label="data", zorder=1, **dots)
    top.plot(along, fit.predict(grid)[order], color="tab:red", linewidth=1.5, label=_legend(fit))
    if fit.success and np.isfinite(list(fit.errors.values())).all():
        lower, upper = (side[order] for side in fit.band(grid, level))
        label = f"{100 * level:g}% confidence band"
        top.fill_between(along, lower, upper, color="tab:red", alpha=0.25, linewidth=0, label=label)
    top.legend(fontsize="small")
    top.set_ylabel(str(labels[1]), parse_math=False)
    top.set_title(f"{'Fit' if fit.success else 'Failed fit'} of {fit.title}", parse_math=False)

    with np.errstate(all="ignore"):
        bottom.plot(places, fit.residuals if errors is None else fit.residuals / errors, **dots)
    bottom.axhline(0.0, color="tab:red", linewidth=1.0)
    bottom.set_ylabel("residual" if errors is None else "residual / error")
    bottom.set_xlabel("point" if x is None else str(labels[0]), parse_math=False)
    if is_logarithmic:
        bottom.set_xscale("log")
    if dates is not None:
        figure.autofmt_xdate()
    for panel in (top, bottom):
        panel.grid(alpha=0.3)
    figure.align_ylabels()
    if path is not None:
        figure.savefig(path, dpi=120)
    return figure


def _as_dates(counts: Floats, unit: np.dtype[Any]) -> np.ndarray:
    """Days have fractions only in a finer unit."""
    whole = np.floor(counts)
    dates, following = whole.astype(unit), (whole + 1.0).astype(unit)
    if unit.kind == "m" or np.datetime_data(unit)[0] in ("ms", "us", "ns"):
        return dates
    dates, following = dates.astype("M8[ms]"), following.astype("M8[ms]")
    return np.asarray(dates + (following - dates) * (counts - whole))
