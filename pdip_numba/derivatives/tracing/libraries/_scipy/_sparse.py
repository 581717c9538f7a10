"""The adapter for `scipy.sparse`: products with a constant matrix."""

from functools import partial
from typing import Any

from pdip_numba.derivatives.tracing._record import refuse
from pdip_numba.derivatives.tracing._values import any_cells_of, is_complex
from pdip_numba.derivatives.tracing.libraries._numpy import _complex as complex_rules
from pdip_numba.derivatives.tracing.libraries._numpy._products import sparse_product


def call_method(matrix: Any, method: str, args: Any, options: dict[str, Any]) -> Any:
    if not hasattr(matrix, "tocoo") or len(args) != 1 or options:
        refuse(f"it calls {type(matrix).__name__}.{method}, which cannot be traced")
    other = args[0]
    is_product = method in ("dot", "__matmul__", "__rmatmul__")
    if method in ("__mul__", "__rmul__"):  # a product for the matrix classes, but not the arrays
        is_product = type(matrix).__name__.endswith("_matrix")
    if not is_product or any_cells_of(other).ndim == 0:
        refuse("it makes a sparse matrix whose entries are not constant")
    times = partial(sparse_product, matrix_first=not method.startswith("__r"))
    if not is_complex([matrix, other]):
        return times(matrix, other)
    halves = matrix.real, matrix.imag if is_complex(matrix) else None
    return complex_rules.bilinear(times, halves, complex_rules.nonzero_parts(other))
