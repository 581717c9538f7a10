"""Other packages' calling conventions: PYPOWER's and cyipopt's. SciPy's is `pdip.minimize`.

The names are imported on first use, so that the command can read its options without Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pdip_numba.compat._pypower._pips import pips, qps_pips
    from pdip_numba.compat._pypower._substitution import use_in_pypower
    from pdip_numba.compat.cyipopt._substitution import use_as_cyipopt

_HOMES = {
    "pips": "_pypower._pips",
    "qps_pips": "_pypower._pips",
    "use_as_cyipopt": "cyipopt._substitution",
    "use_in_pypower": "_pypower._substitution",
}

__all__ = ["pips", "qps_pips", "use_as_cyipopt", "use_in_pypower"]


def __getattr__(name: str) -> Any:
    if name == "cyipopt":
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "cyipopt"]
