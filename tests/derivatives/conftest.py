import pytest

from pdip_numba.derivatives.tracing.sandbox._sandbox import Sandbox


@pytest.fixture
def unsandboxed(monkeypatch):
    """Trace functions as they are, so that they can call the recorder directly."""
    monkeypatch.setattr(Sandbox, "adapt", lambda self, value, *args, **options: value)
