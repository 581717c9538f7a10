"""The Jacobian that a user gives for an external function, laid out by rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import is_sparse
from pdip_numba.derivatives.tracing.external._rows import Rows, Shape, one_row


class GivenJacobian:
    """`call` takes the traced arguments, which have these `places` among `count`."""

    def __init__(
        self,
        name: str,
        call: Callable[[list[Floats]], Any],
        places: list[int],
        count: int,
        outputs: list[Shape],
    ) -> None:
        self._name, self._call, self._places, self._count = name, call, places, count
        # Several results count as the rows of one.
        self._outputs, self._stack = outputs, (len(outputs),) * (len(outputs) > 1)

    def _parts(self, arrays: list[Floats]) -> list[Any]:
        found = self._call(arrays)
        if self._lists_all_arguments(found):
            found = [found[place] for place in self._places]
        elif len(self._places) == 1:
            found = [found[0] if type(found) is tuple and len(found) == 1 else found]
        else:
            raise ValueError(
                f"the jacobian of {self._name} must return a tuple of {self._count} derivatives, "
                "one for each positional argument"
            )
        for part, place in zip(found, self._places):
            if part is None:
                raise ValueError(
                    f"the jacobian of {self._name} gives None for argument {place + 1}, which "
                    "depends on the variables"
                )
        return [np.asarray(part.toarray() if is_sparse(part) else part, float) for part in found]

    def _lists_all_arguments(self, found: Any) -> bool:
        """With one traced argument, an array is that one's derivative and not a list of them."""
        is_stacked = isinstance(found, np.ndarray) and found.ndim > 0 and len(self._places) > 1
        return (is_stacked or isinstance(found, tuple | list)) and len(found) == self._count > 1

    def find_rows(self, given: list[Floats]) -> Rows:
        """One for each entry of the result, if some derivative is given entry by entry."""
        shapes, output = [array.shape for array in given], self._outputs[0]
        try:
            parts = self._parts(given)
        except Exception:  # the solve will raise it, where the user sees it
            return one_row(shapes, self._outputs)
        is_divided = tuple(
            shape == output and part.ndim <= len(self._stack + output)
            for shape, part in zip(shapes, parts)
        )
        if math.prod(output) == 1 or not any(is_divided):
            return one_row(shapes, self._outputs)
        return Rows(math.prod(output), is_divided, shapes, self._outputs)

    def by_rows(self, rows: Rows, arrays: list[Floats]) -> Any:
        output, blocks = self._stack + self._outputs[0], []
        for k, (part, shape) in enumerate(zip(self._parts(arrays), rows.inputs)):
            wanted = output if rows.number > 1 and rows.is_divided[k] else output + shape
            if part.ndim == 0 and wanted == output:
                part = np.broadcast_to(part, wanted)
            if part.squeeze().shape != tuple(length for length in wanted if length != 1):
                raise ValueError(
                    f"the jacobian of {self._name} gives the shape {part.shape} for argument "
                    f"{self._places[k] + 1}, but the result has the shape {output} and that "
                    f"argument {shape}, so it must be {wanted}"
                )
            blocks.append(part.reshape(math.prod(output) // rows.number, rows.number, -1))
        return np.concatenate(blocks, -1).swapaxes(0, 1)
