"""Compiled integrators, root finders and loops over a traced inner function, with derivatives.

Start at `_jets.py`, which evaluates the inner function, and then `_integration.py` or `_roots.py`.
"""
