"""The one cache: what was built for earlier calls, bounded in entries and in bytes.

It holds structures, the ways to them, and idle workspaces. None of these refers to an object of
the user's but weakly.
"""

import os
import threading
from collections.abc import Hashable
from typing import Any

MOST_ENTRIES, MOST_BYTES = 512, 64 << 20


class Cache:
    """The entry that was used longest ago goes first."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, int]] = {}
        self._lock = threading.RLock()  # a finaliser may solve while the lock is held
        self.nbytes = 0

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable) -> Any:
        """What threads may share, or None."""
        with self._lock:
            if (entry := self._entries.pop(key, None)) is None:
                return None
            self._entries[key] = entry
            return entry[0]

    def take(self, key: Hashable) -> Any:
        """What one thread uses at a time, and then puts back; or None."""
        with self._lock:
            value, nbytes = self._entries.pop(key, (None, 0))
            self.nbytes -= nbytes
            return value

    def put(self, key: Hashable, value: Any, nbytes: int) -> None:
        with self._lock:
            self.take(key)
            if nbytes <= MOST_BYTES // 2:
                self._entries[key] = value, nbytes
                self.nbytes += nbytes
            while len(self._entries) > MOST_ENTRIES or self.nbytes > MOST_BYTES:
                self.take(next(iter(self._entries)))

    def clear(self) -> None:
        with self._lock:
            self._entries, self.nbytes = {}, 0

    def _after_fork(self) -> None:
        """Another thread may have held the lock, and been halfway through an update."""
        self._lock = threading.RLock()
        self.nbytes = sum(nbytes for _, nbytes in self._entries.values())


CACHE = Cache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CACHE._after_fork)
