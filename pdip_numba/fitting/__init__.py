"""Fits: `least_squares`, `curve_fit`, `curve_fit_batch` and `fit`, each in a module of its name.

`_single` is one fit as they make it: it picks one of the `forms`, makes a `local` fit, calls the
`search` if need be, and checks the answer against the real function (`_checking`).
"""
