"""Where things were in earlier releases, so that the pickles which name those places open."""

import importlib
import sys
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
    "formats._nl_files": {"NLFormatError": "formats._nl._files"},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = _MOVED[self.__name__.removeprefix("pdip_numba.")].get(name)
        if home is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"pdip_numba.{home}"), name)


def keep_old_modules_importable() -> None:
    for name in _MOVED:
        sys.modules.setdefault(f"pdip_numba.{name}", _OldModule(f"pdip_numba.{name}"))
