"""Stand-ins for the results of SciPy's integrators and root finders."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import Array


class ConstantCallError(Exception):
    """Nothing in a call depends on the inputs, so the library can make it."""


class Report:
    """A routine's result object. Where the routine fails, the solver sees NaN and steps back."""

    def __init__(self, routine: str, **fields: Any) -> None:
        vars(self).update(fields, _routine=routine)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        refuse(f"it reads {name} from the result of {self._routine}, which cannot be traced")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class Uneven:
    """An array with an axis whose length depends on x. `at` gives the entries at a place on it."""

    def __init__(self, at: Callable[[int], Floats], axis: int, why: str, count: Any = None) -> None:
        self._at, self._axis, self._why, self._count = at, axis, why, count

    def __getitem__(self, index: Any) -> Any:
        index = index if type(index) is tuple else (index,)
        if index[0] is Ellipsis and len(index) == 2 and self._axis:
            index = (slice(None), index[1])
        before, own, after = index[: self._axis], index[self._axis :][:1], index[self._axis + 1 :]
        if own and isinstance(own[0], int | np.integer):
            return Array(self._at(int(own[0])))[(*before, *after)]
        if own and own[0] != slice(None):
            self._refuse()
        axis = self._axis - isinstance(index[0], int | np.integer)
        return Uneven(lambda k: self._at(k)[(*before, *after, ...)], axis, self._why, self._count)

    @property
    def T(self) -> "Uneven":
        return Uneven(self._at, self._at(-1).ndim - self._axis, self._why, self._count)

    def traced_length(self) -> Any:
        return self._refuse() if self._count is None or self._axis else self._count

    @property
    def size(self) -> Any:
        return self._refuse() if self._count is None else self._count * self._at(-1).size

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        refuse(self._why)

    __getattr__ = __len__ = __iter__ = __array__ = __bool__ = __neg__ = _refuse
