"""The operations that a trace is made of, each declared once. Internal.

`_table` has those that work entry by entry. A `Routine` is a function that the engines call without
looking inside it, and a `LinearOperation` is given by itself and its transpose.
"""

from pdip_numba.derivatives.primitives._declaration import Trait
from pdip_numba.derivatives.primitives._dispatch import apply, flags, has, having
from pdip_numba.derivatives.primitives._table import Op

__all__ = ["Op", "Trait", "apply", "flags", "has", "having"]
