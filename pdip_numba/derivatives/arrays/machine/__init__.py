"""The kernel that runs an array program. It is compiled when a model first needs it.

It calls no BLAS, whose threads would make the rounding depend on how the process was started.
"""
