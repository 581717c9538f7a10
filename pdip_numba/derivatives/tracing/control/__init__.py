"""Control flow that depends on the inputs: branches, loops, masks and inner functions.

`_branches.py` is the way in for Python's own statements, and `_inner.py` for SciPy's routines.
"""
