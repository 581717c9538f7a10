"""The loop's method for a sum of squares within bounds: a trust region.

`_stages` moves the point, and `_stopping` says when to end. The step strategy is
`_levenberg_marquardt`: it proposes a step, and is told how that fared. Its steps solve a
`_subproblem`, which is built from the `_sums` over the residuals.
"""
