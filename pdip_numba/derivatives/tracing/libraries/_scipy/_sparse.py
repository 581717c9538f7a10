"""The adapter for `scipy.sparse`: products, matrices with traced entries, and `spsolve`."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import (
    Array,
    any_cells_of,
    cells_of,
    is_complex,
    is_traced,
    unwrap,
)
from pdip_numba.derivatives.tracing.libraries._numpy import _complex as complex_rules
from pdip_numba.derivatives.tracing.libraries._numpy._products import sparse_product
from pdip_numba.derivatives.tracing.libraries._rules import Rule
from pdip_numba.derivatives.tracing.libraries._scipy._optimize import find_root
from pdip_numba.derivatives.tracing.libraries._scipy._sparse_matrix import (
    Matrix,
    Numbering,
    as_matrix,
    is_sparse,
)

_CLASSES = {
    f"{form}_{kind}" for form in "csr csc coo lil dok dia".split() for kind in ("matrix", "array")
}
MOVES = _CLASSES | set(
    "diags diags_array spdiags bmat block_array hstack vstack block_diag".split()
)


def call_method(matrix: Any, method: str, args: Any, options: dict[str, Any]) -> Any:
    if not sparse.issparse(matrix):
        refuse(f"it calls {type(matrix).__name__}.{method}, which cannot be traced")
    is_product = method in ("dot", "__matmul__", "__rmatmul__")
    if method in ("__mul__", "__rmul__"):  # a product for the matrix classes, but not the arrays
        is_product = sparse.isspmatrix(matrix)
    if method in ("__setitem__", "setdiag"):  # the sandbox puts the result in the matrix's place
        getattr(changed := as_matrix(matrix), method)(*args, **options)
        return changed
    if not is_product or is_sparse(args[0]) or any_cells_of(args[0]).ndim == 0:
        return getattr(as_matrix(matrix), method.replace("__i", "__"))(*args, **options)
    other = args[0]
    times = partial(sparse_product, matrix_first=not method.startswith("__r"))
    if not is_complex([matrix, other]):
        return times(matrix, other)
    halves = matrix.real, matrix.imag if is_complex(matrix) else None
    return complex_rules.bilinear(times, halves, complex_rules.nonzero_parts(other))


def call_move(function: Any, args: Any, options: dict[str, Any]) -> Matrix:
    """A function that makes a sparse matrix of the entries in its first argument."""
    if not args or is_traced([args[1:], options]):
        refuse(f"it calls {function.__name__} in a way that cannot be traced")
    numbering, given = Numbering(), args[0]

    def numbered(value: Any) -> Any:
        if is_sparse(value):
            return numbering.of_matrix(as_matrix(value))
        if type(value) in (list, tuple):
            return [numbered(item) for item in value]
        return None if value is None else numbering.of_cells(cells_of(value))[()]

    if function.__name__ in _CLASSES and type(given) is tuple:
        given = np.asarray(numbered(given[0])), *unwrap(given[1:], [])
        if len(given) == 2 and not function.__name__.startswith(
            "dia"
        ):  # repeats must be kept apart
            function = (
                sparse.coo_matrix if function.__name__.endswith("matrix") else sparse.coo_array
            )
    else:
        given = numbered(given)
    return numbering.restored(function(given, *unwrap(args[1:], []), **unwrap(options, [])))


def _kron(a: Any, b: Any) -> Matrix:
    left, right = as_matrix(a), as_matrix(b)
    (*places, data), (*other_places, other_data) = left.entries(), right.entries()
    row, column = (
        np.add.outer(i * size, j).ravel() for i, j, size in zip(places, other_places, right.shape)
    )
    products = cells_of(Array(data[:, None]) * Array(other_data)).ravel()
    shape = np.multiply(left.shape, right.shape)
    return Matrix(row, column, products, shape, left.is_legacy or right.is_legacy)


def _spsolve(a: Any, b: Any) -> Array:
    """The root of ``a @ u - b``."""
    matrix, sides = as_matrix(a), cells_of(b)
    if matrix.shape != (len(sides), len(sides)):
        raise ValueError("the shapes given to spsolve do not match")
    found = [
        find_root("spsolve", lambda u, k=side: matrix @ u - Array(k), np.zeros(len(side)), None)  # type: ignore[misc]
        for side in sides.reshape(len(sides), -1).T
    ]
    return Array(found[0] if len(found) == 1 else np.column_stack(found))


FUNCTIONS: dict[str, Rule] = {"kron": _kron, "spsolve": _spsolve}
