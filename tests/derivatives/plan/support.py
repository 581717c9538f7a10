import contextlib
from types import SimpleNamespace
from unittest import mock

from pdip_numba.derivatives._plan import _attempt
from pdip_numba.derivatives._plan._cache import CACHE
from pdip_numba.derivatives._plan._parts import Traced


@contextlib.contextmanager
def counted_work():
    """How often the planner records and builds, and how often a real function denies a trace."""
    counts, holds = SimpleNamespace(records=0, builds=0, denials=0), Traced.holds

    def counting(name, function):
        def call(*args, **options):
            setattr(counts, name, getattr(counts, name) + 1)
            return function(*args, **options)

        return call

    def checked(*args):
        counts.denials += not (verdict := holds(*args)) and len(args) == 5  # at a solution
        return verdict

    with (
        mock.patch.object(_attempt, "record", counting("records", _attempt.record)),
        mock.patch.object(_attempt.Attempt, "build", counting("builds", _attempt.Attempt.build)),
        mock.patch.object(Traced, "holds", checked),
    ):
        yield counts


@contextlib.contextmanager
def empty_cache():
    """What was in it is back afterwards."""
    kept = CACHE._entries, CACHE.nbytes
    CACHE.clear()
    yield
    CACHE._entries, CACHE.nbytes = kept
