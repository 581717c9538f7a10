"""cyipopt's `Problem`. It only gathers what it is told; `_run` solves."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats
from pdip_numba.compat._ipopt._settings import Pair
from pdip_numba.compat.cyipopt._options import checked_pair, read_choices
from pdip_numba.compat.cyipopt._run import Run, Statement
from pdip_numba.formats._sol import WarmStart

_METHODS = (
    "objective", "gradient", "constraints", "jacobian", "jacobianstructure", "hessian",
    "hessianstructure", "intermediate",
)  # fmt: skip


class Problem:
    """Minimise ``objective(x)`` with ``lb <= x <= ub`` and ``cl <= constraints(x) <= cu``.

    Parameters
    ----------
    n, m
        The numbers of variables and of constraints.
    problem_obj
        Has the methods `objective` and `gradient`, and if m > 0, `constraints` and `jacobian`. It
        may have `jacobianstructure`, ``hessian(x, lagrange, obj_factor)``, `hessianstructure` (of
        the lower triangle) and `intermediate`. By default it is this object, for a subclass.
    lb, ub, cl, cu
        None, or a size of 1e19 or more, leaves a side open.
    """

    # Clients subclass this, so its own attributes have names that theirs cannot clash with.

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        cl: ArrayLike | None = None,
        cu: ArrayLike | None = None,
    ) -> None:
        for name, count, least in (("n", n, 1), ("m", m, 0)):
            if not isinstance(count, numbers.Integral) or count < least:
                raise TypeError(f"{name} must be a whole number, at least {least}, not {count!r}")
        if m == 0:
            cl = cu = None
        elif cl is None and cu is None:
            raise ValueError("the constraints need limits: give cl, cu or both")
        owner = self if problem_obj is None else problem_obj
        functions = {k: f for k in _METHODS if (f := getattr(owner, k, None)) is not None}
        for name in _METHODS[: 4 if m else 2]:
            if name not in functions:
                raise ValueError(f"the problem has no method {name}, which it must have")
        self.__statement = Statement(
            functions,
            (_vector(lb, n, "lb", -np.inf), _vector(ub, n, "ub", np.inf)),
            (_vector(cl, m, "cl", -np.inf), _vector(cu, m, "cu", np.inf)),
        )
        self.__options: dict[str, str] = {}
        self.__negates_objective = False
        self.__run: Run | None = None

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """Set one of Ipopt's options, or of this package's. A wrong one raises `TypeError`."""
        name, text = checked_pair(keyword, val)
        self.__options.pop(name, None)  # the last of several synonyms wins
        self.__options[name] = text

    def set_problem_scaling(
        self,
        obj_scaling: float = 1.0,
        x_scaling: ArrayLike | None = None,
        g_scaling: ArrayLike | None = None,
    ) -> None:
        """The solver finds its own scales, so only the sign of `obj_scaling` matters.

        As in Ipopt, it takes the option ``nlp_scaling_method="user-scaling"`` to have any effect.
        """
        _vector(x_scaling, self.__statement.n, "x_scaling", 1.0)
        _vector(g_scaling, self.__statement.m, "g_scaling", 1.0)
        self.__negates_objective = bool(_vector(obj_scaling, 1, "obj_scaling", 1.0)[0] < 0)

    def solve(
        self, x: ArrayLike, lagrange: ArrayLike = (), zl: ArrayLike = (), zu: ArrayLike = ()
    ) -> tuple[Floats, dict[str, Any]]:
        """Solve from `x`. The multipliers are used under the option `warm_start_init_point`.

        Returns the solution, and a dict with `x`, `g`, `obj_val`, `mult_g`, `mult_x_L`,
        `mult_x_U`, `status` and `status_msg`.
        """
        n, m = self.__statement.n, self.__statement.m
        pairs: list[Pair] = list(self.__options.items())
        choices = read_choices(pairs)
        scaling = choices.settings.ignored.get("nlp_scaling_method", "")
        if self.__negates_objective and scaling.lower() == "user-scaling":
            choices = choices._replace(maximize=not choices.maximize)
        y, lower, upper = (
            _vector(given if np.size(given) else None, size, name, 0.0)
            for given, size, name in ((lagrange, m, "lagrange"), (zl, n, "zl"), (zu, n, "zu"))
        )
        start = WarmStart(
            _vector(x, n, "x", np.nan), -y if choices.maximize else y, abs(upper) - abs(lower)
        )
        outer, self.__run = self.__run, Run(self.__statement, choices)
        try:
            info = self.__run.solve(start)
        finally:
            self.__run = outer
        return info["x"], info

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Floats] | None:
        """For `intermediate`: `x`, `g`, `mult_g`, `mult_x_L` and `mult_x_U`, never scaled."""
        return self.__current_run("get_current_iterate").iterate()

    def get_current_violations(self, scaled: bool = False) -> dict[str, Floats] | None:
        """For `intermediate`: the residuals of the optimality conditions, never scaled."""
        return self.__current_run("get_current_violations").violations()

    def __current_run(self, caller: str) -> Run:
        if self.__run is None:
            raise RuntimeError(f"{caller} can only be called during a call to solve")
        return self.__run

    def close(self) -> None:
        """There is nothing to free: memory and `output_file` are held only during a solve."""


def _vector(given: Any, length: int, name: str, default: float) -> Floats:
    if given is None:
        return np.full(length, default)
    if isinstance(given, list | tuple):
        given = [default if item is None else item for item in given]
    vector = as_floats(given, name).flatten()
    if len(vector) != length:
        raise ValueError(f"{name} has {len(vector)} values, but the problem needs {length}")
    return vector
