"""Stand-ins for the modules, classes and instances that a traced function reaches.

Reading through one gives the sandbox's version of what was read. What is written to an object
that the trace did not make is kept in the sandbox.
"""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any, Protocol

from pdip_numba.derivatives.tracing._record import SANDBOX_MARK, refuse
from pdip_numba.derivatives.tracing._values import Deferred, StandIn, real_object
from pdip_numba.derivatives.tracing.reuse._reads import MISSING, Reads
from pdip_numba.derivatives.tracing.sandbox._calls import is_numerical
from pdip_numba.derivatives.tracing.sandbox._effects import note_effect

_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor".split()
_SPECIAL = [
    f"__{name}__"
    for name in (
        *"call len iter next reversed contains getitem setitem delitem enter exit".split(),
        *"bool float int index neg pos abs invert lt le gt ge eq ne".split(),
        *(prefix + name for name in _BINARY for prefix in ("", "r", "i")),
    )
]
WRITING_METHODS = frozenset({"__setitem__", "__delitem__", *(f"__i{name}__" for name in _BINARY)})
_peek = object.__getattribute__


class Adapter(Protocol):
    reads: Reads
    written: dict[int, dict[str, Any]]

    def adapt(self, value: Any, name: str = ..., is_local: bool = ...) -> Any: ...
    def is_local(self, value: Any) -> bool: ...
    def is_users(self, thing: Any) -> bool: ...
    def construct(self, kind: type, *args: Any, **options: Any) -> Any: ...


def _read(sandbox: Adapter, owner: Any, name: str) -> Any:
    value = sandbox.reads.attribute(owner, name)
    return getattr(owner, name) if value is MISSING else value  # which raises


class Module(StandIn):
    def __init__(self, real: types.ModuleType, sandbox: Adapter) -> None:
        object.__setattr__(self, "_real", real)
        vars(self)["_sandbox"] = sandbox

    def __getattr__(self, name: str) -> Any:
        found = vars(self)[name] = self._sandbox.adapt(_read(self._sandbox, self._real, name), name)
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        refuse(f"it changes {self._real.__name__}.{name}, which outlives the call")


class Class(StandIn):
    __slots__ = ("_sandbox",)

    def __init__(self, real: type, sandbox: Adapter) -> None:
        object.__setattr__(self, "_real", real)
        object.__setattr__(self, "_sandbox", sandbox)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._sandbox.construct(self._real, *args, **options)

    def __getattribute__(self, name: str) -> Any:
        if name in ("_real", "_sandbox", "__class__"):
            return _peek(self, name)
        return self._sandbox.adapt(_read(self._sandbox, self._real, name), name)

    def __setattr__(self, name: str, value: Any) -> None:
        refuse(f"it changes {self._real.__name__}.{name}, which outlives the call")


class Instance(StandIn):
    __slots__ = ("_sandbox",)
    __array_ufunc__ = None  # so that NumPy leaves ``array @ instance`` to the instance

    def __getattribute__(self, name: str) -> Any:
        real, sandbox = _peek(self, "_real"), _peek(self, "_sandbox")
        if isinstance(real, Deferred):
            return getattr(real, name)
        if name in sandbox.written.get(id(real), ()):
            return sandbox.written[id(real)][name]
        if name == "__class__":
            is_for_user = SANDBOX_MARK in sys._getframe(1).f_globals
            return sandbox.adapt(type(real)) if is_for_user else type(real)
        declared = sandbox.reads.attribute(type(real), name)
        if isinstance(declared, property) and sandbox.is_users(declared.fget):
            return sandbox.adapt(declared.fget)(self)
        is_local = sandbox.is_local(real)
        # A library's object is noted whole, since its properties make new objects each time.
        is_noted = is_local or (is_numerical(real) and not sandbox.is_users(type(real)))
        value = getattr(real, name) if is_noted else _read(sandbox, real, name)
        if is_noted:
            sandbox.reads.fixed(value)
        if is_local and sandbox.is_users(type(real)):
            is_field = hasattr(declared, "__set__") or name in getattr(real, "__dict__", ())
            if is_field or name == "__dict__":
                return value  # the trace put it there
            is_local = False  # it belongs to the class
        return sandbox.adapt(value, name, is_local and callable(value))

    def __setattr__(self, name: str, value: Any) -> None:
        real, sandbox = _peek(self, "_real"), _peek(self, "_sandbox")
        if not (sandbox.is_users(type(real)) or type(real) is types.SimpleNamespace):
            refuse(f"it changes the attribute {name} of a {type(real).__name__}")
        declared = getattr(type(real), name, None)
        if isinstance(declared, property):
            sandbox.adapt(declared.fset)(self, value)
        elif isinstance(type(real).__setattr__, types.FunctionType):
            sandbox.adapt(type(real).__setattr__)(self, name, value)
        elif sandbox.is_local(real):
            setattr(real, name, value)
        else:
            note_effect()
            sandbox.written.setdefault(id(real), {})[name] = value

    @staticmethod
    def _holders(stand_in: Any) -> list[Any]:
        """Where its attributes are kept. See `control._variables`."""
        real, sandbox = _peek(stand_in, "_real"), _peek(stand_in, "_sandbox")
        if sandbox.is_local(real) and hasattr(type(real), "setdiag"):
            refuse("it may change a sparse matrix in a branch")
        if isinstance(real, Deferred):
            return [real]
        if not (sandbox.is_users(type(real)) or type(real) is types.SimpleNamespace):
            return []
        if sandbox.is_local(real):
            return [vars(real)]
        own = {name: getattr(stand_in, name) for name in getattr(real, "__dict__", ())}
        (written := sandbox.written.setdefault(id(real), {})).update(own)
        return [written]

    def __delattr__(self, name: str) -> None:
        refuse(f"it deletes the attribute {name}")

    def __hash__(self) -> int:
        return hash(real_object(self))


def _forwarding(name: str) -> Callable[..., Any]:
    return lambda self, *args, **options: getattr(self, name)(*args, **options)


@functools.cache
def _instance_class(special: tuple[str, ...]) -> type:
    """Python looks for operators on the class, so each set of them needs its own."""
    methods = {name: _forwarding(name) for name in special}
    return type("Instance", (Instance,), {**methods, "__hash__": Instance.__hash__})


def instance_stand_in(real: Any, sandbox: Adapter) -> Any:
    defined = set().union(*map(vars, type(real).__mro__[:-1]))
    stand_in: Any = object.__new__(_instance_class(tuple(n for n in _SPECIAL if n in defined)))
    object.__setattr__(stand_in, "_real", real)
    object.__setattr__(stand_in, "_sandbox", sandbox)
    if sandbox.is_local(real) and type(getattr(real, "__dict__", None)) is dict:
        # A frozen dataclass fills itself in with object.__setattr__.
        object.__setattr__(stand_in, "__dict__", real.__dict__)
    return stand_in
