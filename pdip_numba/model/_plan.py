"""A `Plan`: a problem's callbacks, and where each came from. `_planning` makes one."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pdip_numba._native import Floats
from pdip_numba.callbacks._model import Evaluator
from pdip_numba.callbacks._results import flat_floats
from pdip_numba.callbacks._source import Scratch, Source
from pdip_numba.derivatives._plan._parts import Structure, Traced
from pdip_numba.model._definition import Definition

DOUBLE_NOISE = float(np.finfo(np.float64).eps)
TOO_COSTLY = "the exact one is too large"
DERIVATIVE_OF = {"objective": "gradient", "constraints": "jacobian"}


class Origin(NamedTuple):
    """Where a derivative comes from."""

    kind: str  # "given", "exact", "differences", "bfgs" or "limited-memory bfgs"
    reason: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


@dataclass
class Plan:
    """The sources that were given or traced, from which the others follow."""

    definition: Definition
    sources: dict[str, Source] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    scratch: Scratch = field(default_factory=Scratch)
    traced: Traced | None = None
    structure: Structure | None = None  # of `traced`, or of the trace that a front keeps itself
    noise: float = DOUBLE_NOISE
    evaluator: Evaluator = field(init=False)

    @property
    def calls_out(self) -> bool:
        return self.structure is not None and self.structure.calls_out

    def is_stale(self) -> bool:
        """Whether a traced function has changed, as it does when a global that it reads does."""
        return bool(self.traced and (self.traced.is_stale is None or self.traced.is_stale()))

    def real_values(self, x: Floats, params: Floats) -> tuple[float, Floats]:
        """The objective and the nonlinear rows, from the user's own functions."""
        definition, rows = self.definition, np.zeros(0)
        objective = flat_floats(definition.call("objective", x, params), "objective").item()
        if definition.nonlinear_rows:
            rows = flat_floats(definition.call("constraints", x, params), "constraints")
        return objective, rows

    def holds_at(
        self, x: Floats, params: Floats, objective: float, rows: Floats, are_real: bool = False
    ) -> bool:
        """Whether the real functions have the values that a solve reports, if they were traced.

        If those `are_real` ones already, it is the trace that must have them.
        """
        if are_real and self.traced is not None:
            inputs, names = np.concatenate([x, params]), self.traced.names
            real = {
                "objective": np.array([objective]),
                "constraints": rows[: self.definition.nonlinear_rows],
            }
            return all(self.traced.holds(k, inputs, real[k]) for k in names & real.keys())
        return self.traced is None or functions_agree(
            self.definition, self.traced, x, params, objective, rows
        )


def functions_agree(
    definition: Definition,
    traced: Traced,
    x: Floats,
    params: Floats,
    objective: float,
    rows: Floats,
) -> bool:
    """Whether the real functions have the values that a solve on their trace reports."""
    inputs = np.concatenate([x, params])
    reported = {
        "objective": np.array([objective]),
        "constraints": rows[: definition.nonlinear_rows],
    }
    for name in filter(traced.names.__contains__, reported):
        try:
            real = flat_floats(definition.call(name, x, params), name)
        except Exception:  # the solve without the trace passes it on, if it comes there
            return False
        if not traced.holds(name, inputs, real, reported[name]):
            return False
    return True
