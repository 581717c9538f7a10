import pytest
from hypothesis import HealthCheck, settings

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
