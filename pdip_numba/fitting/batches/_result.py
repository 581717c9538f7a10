"""`FitBatch`: a `BatchResult` that has the shape of the data, and knows the parameters."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.batch._result import BatchResult

_ARRAYS = (
    "x z y constraint_values fun status success nit violation optimality nfev ncev ngev njev nhev"
)


class FitBatch(BatchResult):
    """The outcomes of `curve_fit_batch`. Its arrays have the leading axes of `ydata`.

    Attributes
    ----------
    names
        Of the parameters.
    derivatives
        "traced", "given", or "differences" and the reason.
    """

    def __init__(
        self,
        rows: BatchResult,
        shape: tuple[int, ...],
        covariance: Floats,
        names: Sequence[str],
        derivatives: str,
    ) -> None:
        vars(self).update(vars(rows))
        self._rows, self._covariance = rows, covariance  # both with one row for each fit
        self.shape, self.names, self.derivatives = shape, tuple(names), derivatives

    def _shaped(self, values: Any) -> Any:
        return values.reshape(self.shape + values.shape[1:])

    @property
    def covariance(self) -> Floats:
        """`pcov`."""
        return np.asarray(self._shaped(self._covariance))

    @property
    def errors(self) -> Floats:
        """The standard errors: NaN for a failed fit, and inf for what is not determined."""
        return np.sqrt(self.covariance.diagonal(axis1=-2, axis2=-1))

    @property
    def message(self) -> Any:
        if len(self.shape) == 1:
            return self._rows.message
        return self._shaped(self._rows._all_messages())

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if len(self.shape) == 1 and not isinstance(index, slice | tuple) and np.ndim(index) == 0:
            return self._rows[index]
        chosen = np.arange(math.prod(self.shape)).reshape(self.shape)[index]
        if chosen.ndim == 0:
            return self._rows[int(chosen)]
        rows = chosen.ravel()
        return FitBatch(
            self._rows[rows], chosen.shape, self._covariance[rows], self.names, self.derivatives
        )

    def save(self, path: Any) -> None:
        """As a `BatchResult`, with one row for each fit. Save `pcov` beside it if it is needed."""
        self._rows.save(path)

    def to_dataframe(self) -> Any:
        """With a row for each fit, indexed by the leading axes. This needs the extra ``pandas``.

        After the columns of a `BatchResult` come ``a`` and ``a_error`` for each parameter ``a``,
        and ``traced``.
        """
        table = self._rows.to_dataframe()
        import pandas

        values = np.where(self._rows.success[:, None], self._rows.x, np.nan)
        errors = self.errors.reshape(values.shape)
        added: dict[str, Any] = {}
        for j, name in enumerate(self.names):
            is_taken = name in table or name in added or name == "traced"
            title = f"x[{name}]" if is_taken else name
            added |= {title: values[:, j], f"{title}_error": errors[:, j]}
        added["traced"] = np.full(len(table), self.derivatives == "traced")
        table = pandas.concat([table, pandas.DataFrame(added)], axis=1)
        if len(self.shape) > 1:
            table.index = pandas.MultiIndex.from_product([range(size) for size in self.shape])
        return table

    def __repr__(self) -> str:
        return repr(self._rows)

    def __str__(self) -> str:
        lines = [str(self._rows), f"  {'derivatives':<17} {self.derivatives}"]
        counts = np.isinf(self._covariance.diagonal(axis1=1, axis2=2)).sum(axis=0)
        if counts.any():
            listed = ", ".join(f"{name} in {k:,}" for name, k in zip(self.names, counts) if k)
            lines.append(f"  {'not determined':<17} {listed}")
        return "\n".join(lines)


def _shaped_column(name: str) -> property:
    return property(
        lambda batch: batch._shaped(getattr(batch._rows, name)),
        doc=getattr(BatchResult, name).__doc__,
    )


for _name in _ARRAYS.split():
    setattr(FitBatch, _name, _shaped_column(_name))
