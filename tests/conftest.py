import sys

import pytest
from hypothesis import HealthCheck, settings

from pdip_numba._native.cache import KernelCache
from pdip_numba._native.kernels import Kernel
from pdip_numba.cli._warmup import entry_kernels
from pdip_numba.derivatives._plan._cache import CACHE

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _empty_cache():
    """No test's trace depends on the tests before it."""
    CACHE.clear()


@pytest.fixture(autouse=True, scope="session")
def _warmup_finds_every_kernel():
    """Each kernel that the package itself asks for, in any test, must be one that a wheel holds."""
    asked_for, load = set(), KernelCache.load

    def module_of(frame):
        return frame.f_globals.get("__name__", "")

    def load_and_note(cache):
        frame = sys._getframe(1)
        kernel = frame.f_locals.get("self")
        while module_of(frame).startswith(("functools", "pdip_numba._native")):
            frame = frame.f_back
        users = (module_of(frame), getattr(kernel, "__module__", ""))
        if isinstance(kernel, Kernel) and all(name.startswith("pdip_numba.") for name in users):
            asked_for.add(kernel)
        return load(cache)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(KernelCache, "load", load_and_note)
        yield
    missed = asked_for - set(entry_kernels() if asked_for else ())
    names = sorted(f"{kernel.__module__}.{kernel.__qualname__}" for kernel in missed)
    assert not names, "`pdip warmup` finds a kernel only if it is a global that Python code names"
