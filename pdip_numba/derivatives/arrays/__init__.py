"""Exact derivatives of whole arrays, for models with much more data than variables. Internal.

A recording's `_steps` are grouped into blocks (`_schedule`). Each block writes instructions
(`_code`) for its values, for its adjoints, for its tangents (its Jacobian by x), and for its own
curvature. The Hessian is the sum over the blocks of ``T' W T``, where T is the tangent of a block's
inputs and W its curvature weighted by its adjoints. One kernel (`machine`) runs the instructions.
"""
