"""The adapter for `scipy.fft`: NumPy's transforms, and the cosine and sine transforms."""

from functools import partial
from typing import Any

import numpy as np
import scipy.fft as library

from pdip_numba.derivatives.tracing.libraries._numpy._calls import call_move
from pdip_numba.derivatives.tracing.libraries._numpy._fft import (
    TRANSFORMS,
    along_axes,
    linear_function,
    resized,
)
from pdip_numba.derivatives.tracing.libraries._rules import Rule

__all__ = ["FUNCTIONS", "MOVES", "call_move"]

# The entries that a transform of each type counts only half as much as the others.
_HALVED = {("dct", 1): [0, -1], ("dct", 3): [0], ("dst", 3): [-1]}
_TRANSPOSED_TYPE = {1: 1, 2: 3, 3: 2, 4: 4}


def _real_transform(
    name: str, x: Any, type: int = 2, n: Any = None, axis: int = -1, norm: Any = None
) -> Any:
    cells, family, is_inverse = resized(x, n, axis), name[-3:], name[0] == "i"
    function, other = getattr(library, name), _TRANSPOSED_TYPE[type]

    def weights(type: int) -> Any:
        result = np.ones((len(cells), 1))
        result[_HALVED.get((family, _TRANSPOSED_TYPE[type] if is_inverse else type), [])] = 0.5
        return 1.0 if norm == "ortho" else result

    def adjoint(matrix: Any) -> Any:
        return weights(type) * function(matrix / weights(other), other, axis=0, norm=norm)

    apply = partial(function, type=type, axis=0, norm=norm)
    return np.moveaxis(linear_function(name, apply, adjoint, cells), 0, axis)


def _real_transform_axes(
    name: str, x: Any, type: int = 2, s: Any = None, axes: Any = None, norm: Any = None
) -> Any:
    for n, axis in along_axes(x, s, axes):
        x = _real_transform(name, x, type, n, axis, norm)
    return x


MOVES = frozenset({"fftshift", "ifftshift"})
FUNCTIONS: dict[str, Rule] = dict(TRANSFORMS)
for _name in "dct", "idct", "dst", "idst":
    FUNCTIONS[_name] = partial(_real_transform, _name)
    FUNCTIONS[f"{_name}n"] = partial(_real_transform_axes, _name)
