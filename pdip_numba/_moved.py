"""Where things were in earlier releases, so that old imports and pickles still find them."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The new place of each module or package that moved whole. The longest match counts.
_MODULES = {
    "_curvature": "solving._curvature",
    "_engine": "solving._engine",
    "_iterate": "reporting._iterate",
    "_messages": "reporting._messages",
    "_observer": "solving._observer",
    "_pairs": "model._pairs",
    "_plotting": "reporting._plotting",
    "_validation": "model._validation",
    "approximations": "derivatives.approximate",
    "arrays": "derivatives.arrays",
    "compat._minimize": "minimization._minimize",
    "compat._pips": "compat._pypower._pips",
    "compat._scipy": "minimization",
    "compat._scipy._curve_fit": "fitting._curve_fit",
    "compat._scipy._curve_fit_batch": "fitting._curve_fit_batch",
    "compat._scipy._fit_arguments": "fitting.inputs._arguments",
    "compat._scipy._least_squares": "fitting._least_squares",
    "compat._substitution": "compat._pypower._substitution",
    "derivatives._tape": "derivatives.scalar._tape",
    "expressions._operations": "derivatives.primitives",
    "expressions._roundable": "derivatives.scalar._smoothable",
    "expressions": "derivatives.scalar",
    "fitting._batch": "fitting.batches._job",
    "fitting._covariance": "fitting.local._covariance",
    "fitting._fitter": "fitting.local._fitter",
    "fitting._forms": "fitting.forms._choice",
    "fitting._formula": "fitting.forms._formula",
    "fitting._general": "fitting.forms._general",
    "fitting._limits": "fitting.inputs._limits",
    "fitting._losses": "fitting.forms._losses",
    "fitting._model": "fitting.forms._model",
    "fitting._pointwise": "fitting.forms._pointwise",
    "fitting._registers": "fitting.forms._registers",
    "fitting._run": "fitting.local._run",
    "fitting._sources": "fitting.forms._sources",
    "fitting._sums": "ipm.trust_region._sums",
    "formats._nl_files": "formats._nl._files",
    "tracing": "derivatives.tracing",
}
# The new module of each name that left its old one. If the old module still exists, it sets its
# own `__getattr__` to `finder(__name__)`.
_NAMES: dict[str, dict[str, str]] = {
    "derivatives._plan": {"Definition": "model._definition", "Origin": "model._plan"},
    "formats._nl": dict.fromkeys(["read_nl", "CrossedLimitsError"], "formats._nl._reader"),
}
_RENAMED = {"RoundableTape": "SmoothableTape"}
_PREFIX = "pdip_numba."


def _new_place(old: str) -> str | None:
    matches = [start for start in _MODULES if f"{old}.".startswith(f"{start}.")]
    if not matches:
        return None
    start = max(matches, key=len)
    return _MODULES[start] + old.removeprefix(start)


def finder(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for the old module of this name."""
    old = module.removeprefix(_PREFIX)

    def find(name: str) -> Any:
        home = _NAMES.get(old, {}).get(name) or _new_place(old)
        if home is None or name.startswith("__"):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_PREFIX + home), _RENAMED.get(name, name))

    return find


class _OldModules:
    """Imports an old module as an empty one that forwards to the new. Python asks it last."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        if name.startswith(_PREFIX) and (old in _NAMES or _new_place(old)):
            loader: Any = self
            return ModuleSpec(name, loader, is_package=True)
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = finder(module.__name__)


def keep_old_modules_importable() -> None:
    sys.meta_path.append(_OldModules())
