"""Fits: `least_squares`, `curve_fit`, `curve_fit_batch` and `fit`, each in a module of its name.

- `_forms` decides how a `_model.FitModel` is evaluated: as one formula for all points (`_formula`,
  `_registers`, `_pointwise`), or through its whole Jacobian (`_sources`, `_general`).
- A `_fitter.Fitter` joins that to the loop, whose method is `ipm.trust_region` unless there are
  constraints. `_run` is one fit in compiled code, which ends with its `_covariance`.
- `_search` finds a start where none is given, or the given one fails.
- `_single` is one fit as the public functions make it, and `_batch` is many.
"""
