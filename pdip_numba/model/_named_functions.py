"""The user's functions of names and shapes, as functions of vectors."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numba.extending import is_jitted

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats, is_sparse
from pdip_numba.model._forms import Form, Part, refuse_shape

_SMALL = 2500  # entries; below this, leaving out zeros costs more than it saves


class NamedFunction:
    """Hands `function` its arguments in the user's form, and flattens what it returns."""

    def __init__(
        self, name: str, function: Callable[..., Any], x: Form, params: Form, rows: Form
    ) -> None:
        """`rows` is the form of the nonlinear rows alone."""
        self.name, self.function, self.forms = name, function, (x, params, rows)
        self.takes_indices = params.has_indices  # for the tracer
        # Numba cannot take a dict of arrays, so such a function is traced or run as Python.
        takes_dict = x.is_named or params.is_named or rows.is_named
        self._skips_numba = takes_dict and is_jitted(function)
        # The tracer copies all that it reads, and is quickest with plain tuples.
        self._layouts = tuple(tuple((k, *part) for k, part in f.parts.items()) for f in (x, params))
        self._row_names = tuple(rows.parts) if name == "constraints" and rows.is_named else None

    def __call__(self, x: Any, *rest: Any) -> Any:
        if type(x) is np.ndarray:
            return self._flattened(self.as_given(x, *rest))
        value = self.function(*map(_split_traced, (x, *rest), self._layouts))
        return value if self._row_names is None else [value[name] for name in self._row_names]

    def as_given(self, x: Floats, *rest: Any) -> Any:
        """What the user's function returns for these vectors."""
        x_form, params, rows = self.forms
        arguments = [x_form.split(x)]
        if self.name == "hessian":
            arguments, rest = [*arguments, rows.split(rest[0]), rest[1]], rest[2:]
        function: Any = self.function
        function = function.py_func if self._skips_numba else function
        return function(*arguments, *map(params.restore, rest))

    def _flattened(self, value: Any) -> Any:
        (x, _, rows), what = self.forms, f"what {self.name} returns"
        if self._row_names is not None:
            if not isinstance(value, Mapping):
                raise TypeError(f"constraints returned a dict at first, but now {value!r}")
            rows.require_all(value, what)
            rows.write(value, vector := np.empty(rows.size), what)
            return vector
        if self.name == "gradient" and (isinstance(value, Mapping) or not x.is_flat):
            x.write(value, vector := np.zeros(x.size), what)
            return vector
        if self.name in ("jacobian", "hessian") and (
            isinstance(value, Mapping) or (np.ndim(value) > 1 and not (x.is_named or x.is_flat))
        ):
            return matrix_of_blocks(value, rows if self.name == "jacobian" else x, x, what)
        return value


def _split_traced(vector: Any, layout: tuple[Any, ...]) -> Any:
    """As `Form.restore`, for symbolic values. Those are floats, which may yet serve as indices."""
    found = {}
    for name, place, shape, dtype in layout:
        part = vector[place].reshape(shape) if shape else vector[place.start]
        found[name] = part != 0.0 if dtype == "bool" else part
    return found.get("", found)


def matrix_of_blocks(blocks: Any, rows: Form, columns: Form, what: str) -> Any:
    """From ``blocks[row name][column name]``, where a form without names has no level of dicts.

    A block has the row's shape and then the column's, or is a matrix, dense or sparse. One that is
    left out is 0.
    """
    found = [
        (row.place, column.place, _block(block, row, column, inner))
        for row, line, outer in _parts(blocks, rows, what)
        for column, block, inner in _parts(line, columns, outer)
    ]
    if rows.size * columns.size <= _SMALL:
        matrix = np.zeros((rows.size, columns.size))
        for down, across, block in found:
            matrix[down, across] = block.toarray() if is_sparse(block) else block
        return matrix
    from scipy.sparse import coo_array

    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for down, across, block in found:
        if is_sparse(block) or block.size > _SMALL:
            listed = coo_array(block)
            values, i, j = listed.data, listed.row, listed.col
        else:  # with its zeros, so that the pattern need not grow later
            values, (i, j) = block.ravel(), np.indices(block.shape).reshape(2, -1)
        entries.append((values, i + down.start, j + across.start))
    values, i, j = map(np.concatenate, zip(*entries))
    return coo_array((values, (i, j)), shape=(rows.size, columns.size))


def _parts(given: Any, form: Form, what: str) -> Iterator[tuple[Part, Any, str]]:
    if not form.is_named:
        yield form.parts[""], given, what
    elif isinstance(given, Mapping):
        for name, value in given.items():
            yield form.part(name, what), value, f"{what}[{name!r}]"
    else:
        yield Part(slice(0, form.size), (form.size,), "float"), given, what


def _block(given: Any, row: Part, column: Part, what: str) -> Any:
    block = given if is_sparse(given) else as_floats(given, what)
    flat = (row.place.stop - row.place.start, column.place.stop - column.place.start)
    lengths = [k for k in block.shape if k != 1]
    for shape in (row.shape + column.shape, flat):
        if lengths == [k for k in shape if k != 1]:
            return block.reshape(flat)
    refuse_shape(what, block.shape, f"{row.shape + column.shape} or {flat}")
