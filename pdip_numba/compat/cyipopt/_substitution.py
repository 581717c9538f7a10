"""Make ``import cyipopt`` find this package's front."""

import contextlib
import importlib
import importlib.util
import sys

# cyipopt's public names can also be imported from these, so each stands for the whole front.
_MODULES = ("cyipopt", "cyipopt.exceptions", "cyipopt.scipy_interface", "cyipopt.version")
_CVXPY_SOLVERS = "cvxpy.reductions.solvers.defines"


class _Substitution(contextlib.ExitStack):
    def undo(self) -> None:
        """Put back what was there before."""
        self.close()


def use_as_cyipopt() -> _Substitution:
    """Make ``import cyipopt`` give `pdip_numba.compat.cyipopt`, even if cyipopt is installed.

    It takes effect at once, and lasts until the end of a ``with`` block or a call of ``undo()``
    on what it returns. A package that imports cyipopt as it loads, as opty does, must first be
    imported meanwhile, and then keeps this one.
    """
    front = importlib.import_module("pdip_numba.compat.cyipopt")
    substitution = _Substitution()
    substitution.callback(_tell_cvxpy)  # last, when the modules are as they were
    for name in _MODULES:
        if name in sys.modules:
            substitution.callback(sys.modules.__setitem__, name, sys.modules[name])
        else:
            substitution.callback(sys.modules.pop, name, None)
        sys.modules[name] = front
    _tell_cvxpy()
    return substitution


def _tell_cvxpy() -> None:
    """CVXPY looks for cyipopt only once, when it is imported, and keeps a list of what it found."""
    installed = getattr(sys.modules.get(_CVXPY_SOLVERS), "INSTALLED_SOLVERS", None)
    if isinstance(installed, list):
        is_found = importlib.util.find_spec("cyipopt") is not None
        if is_found and "IPOPT" not in installed:
            installed.append("IPOPT")
        elif not is_found and "IPOPT" in installed:
            installed.remove("IPOPT")
