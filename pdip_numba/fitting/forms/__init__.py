"""How a model is evaluated. `_choice` decides.

Either it is one formula for all points (`_formula`, `_registers`, `_pointwise`), or it goes through
its whole Jacobian, which is traced, given or differenced (`_sources`, `_general`).
"""
