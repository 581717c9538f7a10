"""`BatchResult`: the outcomes of many solves, as arrays."""

import operator
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, SupportsIndex, overload

import numpy as np
from numpy.typing import NDArray

from pdip_numba._native import Floats
from pdip_numba.batch._columns import Columns, output_of
from pdip_numba.batch._npz import read_npz, write_npz
from pdip_numba.reporting._messages import Labels
from pdip_numba.result import Result, Status

_SCALARS = ("fun", "violation", "optimality", "nit", "nfev", "ncev", "ngev", "njev", "nhev")


class _RaisedResult(Result):
    """The result of an instance whose callback raised, or that has a message of its own."""

    __slots__ = ("_error",)

    def __init__(self, output: Floats, labels: Labels, error: str) -> None:
        super().__init__(output, labels, None)
        self._error = error

    @property
    def message(self) -> str:
        if self.status == Status.NOT_RUN:  # a fit with no data
            return self._error
        return f"{super().message} {self._error}"


class _Messages(Sequence[str]):
    """Each instance's message, put into words only when it is asked for."""

    def __init__(self, batch: "BatchResult") -> None:
        self._batch = batch

    def __len__(self) -> int:
        return len(self._batch)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._batch[index]
        return chosen.message if isinstance(chosen, Result) else list(chosen.message)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<messages of {len(self):,} instances>"


def _column(name: str, meaning: str) -> Any:
    return property(lambda batch: batch._columns[name], doc=meaning)


def _titles(names: Sequence[str] | None, count: int) -> Sequence[object]:
    """Repeated names would lose columns, so numbers then stand in."""
    return names if names and len(set(names)) == count else range(count)


class BatchResult:
    """The names of `Result`, each as an array with one row for each instance, in input order.

    ``batch[i]`` is a `Result`; a slice, a mask or a list of indices gives a smaller `BatchResult`.
    """

    def __init__(self, columns: Columns, errors: dict[int, str], labels: Labels) -> None:
        self._columns = columns
        self._errors = errors
        self._labels = labels

    x = _column("x", "The solutions, with shape (instances, n).")
    z = _column("z", "The multipliers of the bounds, with shape (instances, n).")
    y = _column("y", "The multipliers of the rows, with shape (instances, m).")
    constraint_values = _column("constraint_values", "The values of the rows at `x`.")
    fun = _column("fun", "The objective at `x`.")
    status = _column("status", "Integers that compare equal to the members of `Status`.")
    nit = _column("nit", "Iterations.")
    violation = _column("violation", "The largest amount by which `x` breaks a limit.")
    optimality = _column("optimality", "The larger of the stationarity and complementarity errors.")
    nfev = _column("nfev", "Evaluations of the objective.")
    ncev = _column("ncev", "Evaluations of the constraints.")
    ngev = _column("ngev", "Evaluations of the gradient.")
    njev = _column("njev", "Evaluations of the Jacobian.")
    nhev = _column("nhev", "Evaluations of the Hessian.")

    @property
    def success(self) -> NDArray[np.bool_]:
        return self._columns["status"] <= Status.ACCEPTABLE.value

    @property
    def message(self) -> Sequence[str]:
        return _Messages(self)

    def __len__(self) -> int:
        return len(self._columns["status"])

    def __iter__(self) -> Iterator[Result]:
        return map(self._result, range(len(self)))

    @overload
    def __getitem__(self, index: slice | Sequence[int] | NDArray[Any]) -> "BatchResult": ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, index: SupportsIndex) -> Result: ...
    def __getitem__(self, index: Any) -> "Result | BatchResult":
        if not isinstance(index, slice | tuple) and np.ndim(index) == 0:
            position = operator.index(index)
            if not -len(self) <= position < len(self):
                raise IndexError(f"there is no instance {position} in a batch of {len(self)}")
            return self._result(position % len(self))
        chosen = np.arange(len(self))[index]
        if chosen.ndim != 1:
            raise IndexError("a batch takes an integer, a slice, a mask or a list of indices")
        raised = np.flatnonzero(np.isin(chosen, list(self._errors))).tolist()
        errors = {k: self._errors[chosen[k]] for k in raised}
        columns = {name: column[chosen] for name, column in self._columns.items()}
        return BatchResult(columns, errors, self._labels)

    def _result(self, index: int) -> Result:
        output = output_of(self._columns, index, self._labels.n, self._labels.m)
        if index in self._errors:
            return _RaisedResult(output, self._labels, self._errors[index])
        return Result(output, self._labels, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file at exactly this path. A file that is there is replaced atomically."""
        write_npz(Path(path), self._columns, self._errors, self._labels)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "BatchResult":
        """Read a file that `save` wrote."""
        return BatchResult(*read_npz(Path(path)))

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each instance. This needs the extra ``pandas``.

        A vector gives a column for each entry: ``x[0]``, or ``x[name]`` where there are names.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                "to_dataframe needs pandas: pip install 'pdip_numba[pandas]'"
            ) from error
        table = {
            "status": pandas.Categorical.from_codes(self.status, [s.name for s in Status]),
            "success": self.success,
            **{name: self._columns[name] for name in _SCALARS},
        }
        n, m, variable_names, row_names = self._labels
        variables, rows = _titles(variable_names, n), _titles(row_names, m)
        vectors = {"x": variables, "z": variables, "y": rows, "constraint_values": rows}
        for name, titles in vectors.items():
            table |= {f"{name}[{title}]": v for title, v in zip(titles, self._columns[name].T)}
        return pandas.DataFrame({**table, "message": self._all_messages()})

    def _all_messages(self) -> NDArray[np.object_]:
        """All the optimal instances, which are usually most, share one message."""
        messages, is_optimal = np.empty(len(self), object), self.status == Status.OPTIMAL
        if is_optimal.any():
            messages[is_optimal] = self._result(int(is_optimal.argmax())).message
        for index in np.flatnonzero(~is_optimal).tolist():
            messages[index] = self._result(index).message
        return messages

    def __repr__(self) -> str:
        return f"<BatchResult: {self._tally()}>"

    def _tally(self) -> str:
        return f"{np.count_nonzero(self.success):,} of {len(self):,} instances solved"

    def __str__(self) -> str:
        success = self.success
        lines = [self._tally()]
        for status in Status:
            found = self.status == status
            if found.any():
                first = f"  (first: instance {found.argmax()})" * (status > Status.ACCEPTABLE)
                lines.append(f"  {status.name:<17} {np.count_nonzero(found):,}{first}")
        if success.any():
            fun = self.fun[success]
            lines.append(f"  {'objective':<17} {fun.min():.10g} to {fun.max():.10g}")
        if len(self):
            lines.append(
                f"  {'iterations':<17} {self.nit.mean():.1f} each, {self.nit.max()} at most"
            )
        return "\n".join(lines)
