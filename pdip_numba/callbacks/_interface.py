"""What the compiled solver knows of a problem's functions."""

import enum

from pdip_numba._native import Callback, Floats, Indices, Longs, Record, call, kernel


class Function(enum.IntEnum):
    """A problem's five callbacks."""

    OBJECTIVE = 0
    CONSTRAINTS = 1
    GRADIENT = 2
    JACOBIAN = 3
    HESSIAN = 4


class Request(Record):
    """The argument of every evaluation. Each workspace has its own, and so its own `scratch`."""

    x: Floats
    params: Floats
    y: Floats  # the Hessian's weights, one for each nonlinear row
    obj_factor: float
    out: Floats  # where the callback writes: one value, a vector, or the pattern's values
    lower: Floats  # the variables' bounds, which differences must respect
    upper: Floats
    smoothing: Floats  # the width and then the dual of each kink; empty to leave them sharp
    # For approximations. Outside the default method these vectors are empty.
    values: Floats  # the objective and the rows at `x`, when derivatives are asked for
    units: Floats  # of the variables
    noise: Floats  # measured in the objective and each nonlinear row; 0 where it is only rounding
    intervals: Floats  # central differences write here the intervals that they used
    difference_error: Floats  # how wrong each entry of the Lagrangian's gradient may be
    is_forward: bool  # forward differences will do
    is_five_point: bool  # central ones will not
    gradient: Floats  # unscaled first derivatives at `x`, valid when the Hessian is asked for
    jacobian: Floats
    history: int  # Hessians asked for so far in this run; 0 restarts a quasi-Newton matrix
    scratch: Floats  # zeroed when made; each callback owns a stretch of it
    calls: Longs  # a count for each `Function`
    tape_team: Callback  # if set, runs a tape on several threads; FAILED if it is too small
    deadline: float  # by `now`; a long evaluation fails after it. 0 stands for none
    without_python: bool  # the GIL must not be taken, so an exception is reported but not kept


class Model(Record):
    """A problem's callbacks and sparsity. It is never written to, so threads share it.

    Both patterns are in compressed rows, sorted and without repeats. The Jacobian's holds the
    nonlinear rows, whose values the callback writes, and then the linear rows. The Hessian's is
    the lower triangle.

    A limited-memory Hessian is the Schur complement of a matrix with `border` more rows than
    there are variables. The border's own block has `border_negative` negative eigenvalues.
    """

    variables: int
    rows: int
    nonlinear_rows: int
    parameters: int
    maximize: bool
    objective: Callback
    constraints: Callback
    gradient: Callback
    jacobian: Callback
    hessian: Callback
    jacobian_start: Indices
    jacobian_column: Indices
    linear_values: Floats
    hessian_start: Indices
    hessian_column: Indices
    border: int
    border_negative: int
    exact_hessian: bool  # False for a quasi-Newton one, which cannot tell a saddle point
    true_hessian: Callback  # for that test alone, on the same pattern; its function may be 0
    updated_hessian: Callback  # quasi-Newton: `hessian` itself, a cheaper stand-in for it, or 0
    is_opaque: bool  # values come from the user's own code, which may be dear, noisy or kinked
    kinks: int  # those that can be smoothed
    kink_arguments: Callback
    has_given_derivatives: bool
    value_noise: float  # relative error of function values
    derivative_noise: float  # error of first derivatives, relative to the function's size
    scratch_size: int


@kernel(inline=True)
def evaluate(callback: Callback, function: Function, request: Request, out: Floats) -> int:
    """Call one of the model's callbacks and return its `Outcome`."""
    request.calls[function] += 1
    request.out = out
    return call(callback.function, callback.context, request)
