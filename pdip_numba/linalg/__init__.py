"""Symmetric factorisations that know nothing of optimisation. Internal."""
