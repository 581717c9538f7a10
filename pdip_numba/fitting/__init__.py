"""Least squares, as a layer over the one loop. Internal; `compat` has the public functions.

A `_model.FitModel` is evaluated as one formula for all points (`_formula`, `_pointwise`), or else
through its Jacobian (`_general`). Either way gives the `_sums` that the loop takes as objective,
gradient and Hessian. Between the loop's iterations, `_steering` damps the step and decides when to
stop. `_fitter` puts these together for one fit, and `_batch` for many.
"""
