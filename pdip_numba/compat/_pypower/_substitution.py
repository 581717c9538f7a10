"""Make PYPOWER and pandapower call this package's `pips`."""

import importlib
import importlib.util
from typing import Any, Self

from pdip_numba.compat._pypower._pips import pips
from pdip_numba.compat._pypower._start import grid_start

# These modules bind the name `pips` when they are imported, so each must be changed.
_CALLERS = {
    "pypower": ("pypower.pipsopf_solver", "pypower.qps_pips"),
    "pandapower": ("pandapower.pypower.pipsopf_solver", "pandapower.pypower.qps_pips"),
}


class _Substitution:
    def __init__(self, originals: dict[Any, Any]) -> None:
        self._originals = originals

    def undo(self) -> None:
        """Put the solver that was there before back."""
        while self._originals:
            module, original = self._originals.popitem()
            module.pips = original

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def use_in_pypower(*packages: str, **opt: Any) -> _Substitution:
    """Solve PYPOWER's and pandapower's AC and DC optimal power flows with `pips`.

    It takes effect at once, and lasts until the end of a ``with`` block or a call of ``undo()``
    on what it returns. Name "pypower" or "pandapower" to change (and import) only that one.
    Keywords override the options that they pass, as in ``method="mips"``.
    """
    for name in packages:
        if name not in _CALLERS:
            raise ValueError(f"expected 'pypower' or 'pandapower', not {name!r}")
    chosen = packages or [name for name in _CALLERS if importlib.util.find_spec(name)]
    if not chosen:
        raise ImportError("neither PYPOWER nor pandapower is installed")

    def substitute(*args: Any, **kwargs: Any) -> dict[str, Any]:
        if args and isinstance(args[0], dict):
            return pips({**args[0], "opt": {**(args[0].get("opt") or {}), **opt}})
        given = args[9] if len(args) > 9 else kwargs.pop("opt", None)
        if len(args) > 1 and opt.get("method") != "mips":
            args = (args[0], grid_start(*args[:2]), *args[2:])
        return pips(*args[:9], **kwargs, opt={**(given or {}), **opt})  # type: ignore[misc]

    modules: list[Any] = [importlib.import_module(m) for name in chosen for m in _CALLERS[name]]
    substitution = _Substitution({module: module.pips for module in modules})
    for module in modules:
        module.pips = substitute
    return substitution
