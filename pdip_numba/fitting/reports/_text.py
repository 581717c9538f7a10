"""The printed report of a `FitResult`."""

import itertools
import math
import textwrap
from typing import Any

CONVERGED = "The fit converged."
_LEAST_CORRELATION = 0.1
_MOST_CORRELATIONS = 10


def rounded(value: float, error: float) -> str:
    """To the error's third digit."""
    if not (0.0 < error < math.inf and 0.0 < abs(value) < math.inf):
        return f"{value:.6g}"
    digits = 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 3), 15)}g}".rstrip(".")


def _parameters(fit: Any) -> list[str]:
    rows = [("parameter", "value", "std. error", "")]
    for name, value in fit.values.items():
        error = fit.errors[name]
        note = f"{100.0 * error / abs(value):.2g}%" if error < 0.99 * abs(value) else ""
        note = (
            "not determined"
            if error == math.inf
            else "on its bound"
            if name in fit.at_bound
            else note
        )
        shown = "fixed" if name in fit.fixed else f"{error:#.3g}".rstrip(".")
        rows.append((name, rounded(value, error), shown, "" if name in fit.fixed else note))
    a, b, c = (max(len(row[k]) for row in rows) for k in range(3))
    return [f"  {row[0]:<{a}}  {row[1]:>{b}}  {row[2]:>{c}}  {row[3]}".rstrip() for row in rows]


def _goodness(fit: Any, is_counts: bool, has_sigma: bool) -> list[tuple[str, str]]:
    name = "deviance" if is_counts else "chi-square" if has_sigma else "sum of squares"
    rows = [(name, f"{fit.chi_square:.6g} on {fit.degrees_of_freedom} degrees of freedom")]
    if is_counts or has_sigma:
        rows.append((f"reduced {name}", f"{fit.reduced_chi_square:.4g}"))
    else:
        rows.append(("residual std. dev.", f"{math.sqrt(fit.reduced_chi_square):.4g}"))
    if not math.isnan(fit.p_value):
        rows.append(("p-value", f"{fit.p_value:.3g}"))
    return [
        *rows,
        ("R-squared", f"{fit.r_squared:.6g}"),
        ("AIC, BIC", f"{fit.aic:.6g}, {fit.bic:.6g}"),
    ]


def _correlations(fit: Any) -> list[tuple[str, str]]:
    """The strongest first."""
    matrix, names = fit.correlation, fit.names
    pairs = [
        pair
        for pair in itertools.combinations(range(len(names)), 2)
        if abs(matrix[pair]) >= _LEAST_CORRELATION
    ]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    return [
        (f"{names[i]}, {names[j]}", f"{matrix[i, j]:+.3f}") for i, j in pairs[:_MOST_CORRELATIONS]
    ]


def _table(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(name) for name, _ in rows)
    return [f"  {name:<{width}}  {value}" for name, value in rows]


def report(fit: Any, is_counts: bool, has_sigma: bool) -> str:
    """The message is shown if there is more to say than that the fit converged."""
    method = "Poisson's likelihood" if is_counts else "least squares"
    outcome = "converged" if fit.success else "FAILED"
    lines = [f"Fit of {fit.title} to {fit.points} points by {method}: {outcome}"]
    remark = "" if fit.message == CONVERGED else fit.message
    lines += textwrap.wrap(remark, 100, initial_indent="  ", subsequent_indent="  ")
    lines += ["", *_parameters(fit), "", *_table(_goodness(fit, is_counts, has_sigma))]
    if correlations := _correlations(fit):
        lines += ["", *_table([("correlations", ""), *correlations])]
    return "\n".join(line.rstrip() for line in lines)
