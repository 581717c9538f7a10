"""One local fit from one start.

A `_fitter.Fitter` joins a model to the loop, whose method is `ipm.trust_region` unless there are
constraints. `_run` is the fit in compiled code, which ends with its `_covariance`.
"""
