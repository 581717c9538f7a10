"""What a solve gives back: `Result`, `Status`, and an `Iterate` for each iteration."""

import os
from typing import Any

from pdip_numba._native import Floats
from pdip_numba.callbacks._interface import Function
from pdip_numba.ipm._codes import Status, Summary
from pdip_numba.reporting._iterate import Iterate
from pdip_numba.reporting._messages import Labels, describe
from pdip_numba.reporting._plotting import plot_convergence

__all__ = ["Iterate", "Result", "Status"]

# Plain numbers, since naming a member of an enum takes longer than the rest of a property.
_HEAD, _STATUS, _ITERATIONS = Summary.SIZE.value, Summary.STATUS.value, Summary.ITERATIONS.value
_STATUSES = {status.value: status for status in Status}
_LAST_SUCCESS = Status.ACCEPTABLE.value


def _count(function: Function) -> property:
    return property(
        lambda result: int(result._output[Summary.CALLS + function]),
        doc=f"Evaluations of the {function.name.lower()}, those for differences included.",
    )


class Result:
    """The outcome of one solve.

    The multipliers satisfy ``grad f + J'y + z = 0``, with -f in place of f when maximising: each
    is positive on an upper limit and negative on a lower one.
    """

    __slots__ = ("_labels", "_output", "history")

    def __init__(self, output: Floats, labels: Labels, history: list[Iterate] | None) -> None:
        self._output = output
        self._labels = labels
        self.history = history

    @property
    def x(self) -> Any:
        """The point, in the form of `x0`: a vector, an array or a dict."""
        n, forms = self._labels.n, self._labels.forms
        values = self._output[_HEAD : _HEAD + n]
        return values if forms is None else forms.x.split(values)

    @property
    def z(self) -> Any:
        """The multipliers of the bounds, in the form of `x`."""
        n, forms = self._labels.n, self._labels.forms
        values = self._output[_HEAD + n : _HEAD + 2 * n]
        return values if forms is None else forms.x.split(values)

    @property
    def y(self) -> Any:
        """The multipliers of the rows, nonlinear and then linear: a vector, or a dict."""
        start, forms = _HEAD + 2 * self._labels.n, self._labels.forms
        values = self._output[start : start + self._labels.m]
        return values if forms is None else forms.rows.split(values)

    @property
    def constraint_values(self) -> Any:
        """The values of the rows at `x`, in the form of `y`."""
        values, forms = (
            self._output[_HEAD + 2 * self._labels.n + self._labels.m :],
            self._labels.forms,
        )
        return values if forms is None else forms.rows.split(values)

    def _flat(self) -> "Result":
        """The same result with vectors, whatever the problem's names and shapes."""
        labels = self._labels
        return self if labels.forms is None else Result(self._output, Labels(*labels), None)

    @property
    def fun(self) -> float:
        return float(self._output[Summary.OBJECTIVE])

    @property
    def status(self) -> Status:
        return _STATUSES[int(self._output.item(_STATUS))]

    @property
    def success(self) -> bool:
        return bool(self._output.item(_STATUS) <= _LAST_SUCCESS)

    @property
    def message(self) -> str:
        return describe(self._output, self._labels)

    @property
    def nit(self) -> int:
        return int(self._output.item(_ITERATIONS))

    @property
    def violation(self) -> float:
        """The largest amount by which `x` breaks a limit."""
        return float(self._output[Summary.VIOLATION])

    @property
    def optimality(self) -> float:
        """The larger of the stationarity and complementarity errors, comparable with `tol`."""
        return float(self._output[Summary.OPTIMALITY])

    nfev = _count(Function.OBJECTIVE)
    ncev = _count(Function.CONSTRAINTS)
    ngev = _count(Function.GRADIENT)
    njev = _count(Function.JACOBIAN)
    nhev = _count(Function.HESSIAN)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the convergence of a solve made with ``history=True``, and return the figure.

        It is saved to `path` if one is given. This needs matplotlib, from the extra ``plot``.
        """
        if self.history is None:
            raise ValueError("this result has no history to plot; solve with history=True")
        if not self.history:
            raise ValueError(f"the solve ended before its first iterate: {self.message}")
        iterations = f"{self.nit} iteration{'' if self.nit == 1 else 's'}"
        title = f"{self.status.name} after {iterations}, objective {self.fun:.8g}"
        return plot_convergence(self.history, title, path)

    def __repr__(self) -> str:
        return f"<Result: {self.status.name}, fun={self.fun:.10g}, nit={self.nit}>"

    def __str__(self) -> str:
        x = self.x
        parts = x if isinstance(x, dict) else {"x": x}
        lines = [f"  {name:<11} {_first_values(values)}\n" for name, values in parts.items()]
        return (
            f"{self.status.name}: {self.message}\n"
            f"  objective   {self.fun:.10g}\n"
            f"{''.join(lines)}"
            f"  violation   {self.violation:.1e}\n"
            f"  optimality  {self.optimality:.1e}\n"
            f"  iterations  {self.nit} ({self.nfev} evaluations of the objective)"
            + "".join(f"\n  {note}" for note in self._labels.approximations)
        )


def _first_values(values: Any) -> str:
    shown = ", ".join(f"{value:.8g}" for value in values.ravel()[:6])
    return shown + (f", ... ({values.size} in all)" if values.size > 6 else "")


def warm_parts(warm_start: Any) -> tuple[Any, Any, Any]:
    """For the rest of the package: the x, y and z of a caller's `warm_start`."""
    if type(warm_start) is tuple or type(warm_start) is list:
        if len(warm_start) != 3:
            raise TypeError(
                f"warm_start must be a Result or (x, y, z), not {len(warm_start)} items"
            )
        return warm_start[0], warm_start[1], warm_start[2]
    try:
        return warm_start.x, warm_start.y, warm_start.z
    except AttributeError:
        kind = type(warm_start).__name__
        raise TypeError(f"warm_start must be a Result or (x, y, z), not {kind}") from None
