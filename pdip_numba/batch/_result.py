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
from pdip_numba.model._forms import Form, Forms
from pdip_numba.reporting._messages import Labels
from pdip_numba.result import Result, Status
from pdip_numba.solving._analysis import Selection, Wanted, describe_degeneracy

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


def _vectors(name: str, form: str, meaning: str) -> Any:
    return property(
        lambda batch: getattr(batch._forms, form).split(batch._columns[name]), doc=meaning
    )


def _indices(form: Form) -> Iterator[str]:
    """Of a form without names."""
    return (", ".join(map(str, entry)) for entry in np.ndindex(form.parts[""].shape))


class BatchResult:
    """The names of `Result`, each as an array with one row for each instance, in input order.

    ``batch[i]`` is a `Result`; a slice, a mask or a list of indices gives a smaller `BatchResult`.
    What has names is a dict, in which each array has the instances as its first axis.
    """

    _wanted = Wanted()  # what pickles of earlier releases get

    def __init__(
        self, columns: Columns, errors: dict[int, str], labels: Labels, wanted: Wanted = _wanted
    ) -> None:
        self._columns = columns
        self._errors = errors
        self._labels = labels
        self._wanted = wanted

    x = _vectors("x", "x", "The solutions, with shape (instances, n), or in the form of `x0`.")
    z = _vectors("z", "x", "The multipliers of the bounds, in the form of `x`.")
    y = _vectors("y", "rows", "The multipliers of the rows, with shape (instances, m), or by name.")
    constraint_values = _vectors("constraint_values", "rows", "The values of the rows at `x`.")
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

    @property
    def _forms(self) -> Forms:
        return self._labels.forms or Forms.flat(self._labels.n, self._labels.m, 0)

    def _selected(self, selection: Selection | None, keyword: str) -> Form:
        if selection is None:
            raise AttributeError(f"this batch has no {keyword}; solve it with {keyword}=True")
        return selection.form

    @property
    def covariance(self) -> Any:
        """As `Solver.covariance`, for each instance. NaN where one failed."""
        form = self._selected(self._wanted.variables, "covariance")
        return form.split_matrix(self._columns["covariance"], form)

    @property
    def standard_errors(self) -> Any:
        """The square roots of the covariance's diagonal, in the form of `x`."""
        return self._selected(self._wanted.variables, "covariance").split(self._standard_errors())

    def _standard_errors(self) -> Floats:
        return np.sqrt(np.diagonal(self._columns["covariance"], axis1=1, axis2=2))

    @property
    def dx_dparams(self) -> Any:
        """This and the next two are those of `Solver.sensitivity`. NaN where an instance failed."""
        form = self._selected(self._wanted.parameters, "sensitivity")
        return self._forms.x.split_matrix(self._columns["dx_dparams"], form)

    @property
    def df_dparams(self) -> Any:
        form = self._selected(self._wanted.parameters, "sensitivity")
        return form.split(self._columns["df_dparams"])

    @property
    def dy_dparams(self) -> Any:
        form = self._selected(self._wanted.parameters, "sensitivity")
        return self._forms.rows.split_matrix(self._columns["dy_dparams"], form)

    @property
    def degenerate(self) -> NDArray[np.bool_]:
        """Whether a solution's covariance and sensitivities are in doubt. `message` says why."""
        self._selected(self._wanted.variables or self._wanted.parameters, "covariance")
        return np.not_equal(self._columns["degeneracy"], 0)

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
        return BatchResult(columns, errors, self._labels, self._wanted)

    def _result(self, index: int) -> Result:
        output = output_of(self._columns, index, self._labels.n, self._labels.m)
        notes = [self._errors[index]] if index in self._errors else []
        if "degeneracy" in self._columns and (faults := self._columns["degeneracy"][index]):
            reasons = describe_degeneracy(faults, self._columns["weak_limit"][index], self._labels)
            notes.insert(0, f"Its covariance and sensitivities are in doubt: {reasons}.")
        if notes:
            return _RaisedResult(output, self._labels, " ".join(notes))
        return Result(output, self._labels, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file at exactly this path. A file that is there is replaced atomically."""
        write_npz(Path(path), self._columns, self._errors, self._labels, self._wanted)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "BatchResult":
        """Read a file that `save` wrote."""
        return BatchResult(*read_npz(Path(path)))

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each instance. This needs the extra ``pandas``.

        A vector gives a column for each entry: ``x[0]``, or ``x[name]`` where there are names.
        So do the `standard_errors` and the sensitivities, but not the whole covariance.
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
        for name, titles, values in self._entries():
            table |= {f"{name}[{title}]": v for title, v in zip(titles, values.T, strict=True)}
        if "degeneracy" in self._columns:
            table["degenerate"] = self.degenerate
        return pandas.DataFrame({**table, "message": self._all_messages()})

    def _entries(self) -> Iterator[tuple[str, Sequence[object], Floats]]:
        """Each vector or matrix of an instance, with a title and a column for each entry."""
        columns, (n, m, _, _), (chosen, parameters) = self._columns, self._labels, self._wanted
        variables = self._titles(0, n)
        rows = self._titles(1, m)
        for name, titles in {
            "x": variables,
            "z": variables,
            "y": rows,
            "constraint_values": rows,
        }.items():
            yield name, titles, columns[name]
        if chosen is not None:
            yield "standard_errors", [variables[j] for j in chosen.places], self._standard_errors()
        if parameters is not None:
            form = parameters.form
            across = list(form.labels() if form.is_named else _indices(form))
            yield "df_dparams", across, columns["df_dparams"]
            for name, down in ("dx_dparams", variables), ("dy_dparams", rows):
                titles = [f"{a}, {b}" for a in down for b in across]
                yield name, titles, columns[name].reshape(len(self), len(titles))

    def _titles(self, which: int, count: int) -> Sequence[object]:
        """Repeated names would lose columns, so numbers then stand in."""
        names = self._labels.names(which)
        if isinstance(names, Form):
            names = list(names.labels() if names.is_named else _indices(names))
        return names if names and len(set(names)) == count else range(count)

    def _all_messages(self) -> NDArray[np.object_]:
        """All the optimal instances, which are usually most, share one message."""
        messages, is_optimal = np.empty(len(self), object), self.status == Status.OPTIMAL
        if "degeneracy" in self._columns:
            is_optimal &= ~self.degenerate
        is_optimal[list(self._errors)] = False  # a fit may have a remark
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
        if "degeneracy" in self._columns and (found := self.degenerate).any():
            lines.append(
                f"  {'degenerate':<17} {found.sum():,}  (first: instance {found.argmax()})"
            )
        if success.any():
            fun = self.fun[success]
            lines.append(f"  {'objective':<17} {fun.min():.10g} to {fun.max():.10g}")
        if len(self):
            lines.append(
                f"  {'iterations':<17} {self.nit.mean():.1f} each, {self.nit.max()} at most"
            )
        return "\n".join(lines)
