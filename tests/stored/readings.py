"""What a user can read from each stored object, as plain data that two releases can compare."""

import numpy as np

_RESULT = (
    "x y z constraint_values fun status success nit violation optimality nfev ncev ngev njev nhev"
).split()
_ITERATE = (
    "nit x y z fun violation feasibility stationarity complementarity optimality mu phase restarts "
    "step_norm primal_step dual_step regularization backtracks"
).split()
_PROBLEM = "n m x0 bounds constraint_bounds params maximize variable_names row_names".split()
_ATTRIBUTES = {
    "Result": [*_RESULT, "history"],
    "_RaisedResult": [*_RESULT, "message"],
    "Iterate": _ITERATE,
    "BatchResult": _RESULT,
    "FitBatch": _RESULT,
    "Optima": [*_RESULT, "hits", "runs"],
    "CompiledResult": "x fun y z success status nit violation optimality".split(),
    "Sensitivity": ["dx_dparams", "df_dparams", "dy_dparams"],
    "DerivativeReport": "checks x y obj_factor variable_names row_names ok".split(),
    "DerivativeCheck": "reference wrong missing complete ok".split(),
    "Mismatch": "row column given expected error".split(),
    "Conflict": "rows variables exact irreducible solves".split(),
    "Origin": ["kind", "reason"],
    "Options": "tol max_iter time_limit method linear_solver history verbose".split(),
    "Problem": _PROBLEM,
    "Solver": ["problem", "options"],
}


def reading(value):
    if names := _ATTRIBUTES.get(type(value).__name__):
        return {name: reading(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {key: reading(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return reading(value.tolist())
    if isinstance(value, list | tuple):
        return [reading(item) for item in value]
    if isinstance(value, float):
        return repr(value)  # exact, and equal to itself even if NaN
    if isinstance(value, Exception):
        return [type(value).__name__, str(value)]
    if callable(value):
        return value.__name__
    return int(value) if isinstance(value, int) else value


def values_of(problem):
    """A problem's functions and derivatives at a point near its start."""
    x = np.clip(problem.x0 + 0.07 * np.cos(np.arange(problem.n)), *problem.bounds)
    return {
        "objective": problem.objective(x),
        "gradient": problem.gradient(x).tolist(),
        "constraints": problem.constraints(x).tolist(),
        "jacobian": problem.jacobian(x).toarray().tolist(),
        "hessian": problem.hessian(x, np.sin(1 + np.arange(problem.m))).toarray().tolist(),
    }
