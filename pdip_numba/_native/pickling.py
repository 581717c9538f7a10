"""The copy of cloudpickle inside Numba, which saves a dependency."""

from typing import Any

from numba import cloudpickle


def pickle_with_code(value: Any) -> bytes:
    """As ``pickle.dumps``, but lambdas, closures and the functions of a script go by value."""
    return bytes(cloudpickle.dumps(value))
