"""The adapter for `cmath`. The functions of `math` are the ufuncs of the same names."""

import numpy as np

from pdip_numba.derivatives.tracing.libraries._numpy._complex import UFUNCS, angle
from pdip_numba.derivatives.tracing.libraries._rules import Rule

FUNCTIONS: dict[str, Rule] = {
    **{name: UFUNCS[name] for name in "sqrt exp log log10 sin cos tan sinh cosh tanh".split()},
    "rect": lambda r, phi: r * np.exp(1j * phi),
    "phase": lambda z: angle(z),
    "polar": lambda z: (abs(z), angle(z)),
}
