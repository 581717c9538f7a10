"""Where things were in earlier releases, so that the pickles which name those places open."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# For each old module: the new module of each name that a pickle can hold.
_MOVED: dict[str, dict[str, str]] = {
    "derivatives": {},
    "derivatives._plan": {"Definition": "model._definition", "Origin": "model._plan"},
    "derivatives._tape": {"Tape": "expressions._tape", "_Results": "expressions._tape"},
    "compat._minimize": {"minimize": "compat._scipy._minimize"},
    "compat._pips": dict.fromkeys(["pips", "qps_pips"], "compat._pypower._pips"),
    "compat._substitution": {"use_in_pypower": "compat._pypower._substitution"},
    "formats._nl": dict.fromkeys(["read_nl", "CrossedLimitsError"], "formats._nl._reader"),
    "formats._nl_files": {"NLFormatError": "formats._nl._files"},
}
_STILL_PACKAGES = {"formats._nl"}  # each sets its own `__getattr__` to `finder(__name__)`


def finder(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for the old module of this name."""

    def find(name: str) -> Any:
        home = _MOVED[module.removeprefix("pdip_numba.")].get(name)
        if home is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"pdip_numba.{home}"), name)

    return find


def keep_old_modules_importable() -> None:
    for name in _MOVED.keys() - _STILL_PACKAGES:
        module = ModuleType(f"pdip_numba.{name}")
        vars(module)["__getattr__"] = finder(module.__name__)
        sys.modules.setdefault(module.__name__, module)
