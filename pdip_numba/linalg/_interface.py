"""What every back end takes and gives."""

from collections.abc import Callable

from pdip_numba._native import Callback, Floats, Indices, Record, python_callback

UNKNOWN_INERTIA = -1


class Matrix(Record):
    """A symmetric matrix: its lower triangle by rows, each row's diagonal entry first."""

    order: int
    start: Indices
    column: Indices
    value: Floats
    negative: int  # set by a factorisation: the number of negative eigenvalues
    vector: Floats  # a solve overwrites this right-hand side with the solution


class Factorization(Record):
    """A back end bound to one pattern. Both functions are callbacks that take the `Matrix`.

    `factor` gives ``Outcome.FAILED`` when it meets a zero or non-finite pivot.
    """

    factor: int
    solve: int
    context: int
    solve_context: int
    pivots: bool  # False where the pivot order is fixed in advance, and so may be unstable


def driven_from_python(
    factor: Callable[[int], int], solve: Callback, pivots: bool
) -> Factorization:
    """A back end for matrices so large that a call of Python costs nothing beside the work."""
    callback = python_callback(factor)
    factorization = Factorization(
        factor=callback.function,
        context=callback.context,
        solve=solve.function,
        solve_context=solve.context,
        pivots=pivots,
    )
    factorization.kept_alive["callbacks"] = (callback, solve)
    return factorization
