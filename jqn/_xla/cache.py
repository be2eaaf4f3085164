"""A bounded cache that several threads can share."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any


class Cache:
    """Keeps the `capacity` most recently used entries."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.Lock()
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        # The lock is released, because `make` may take seconds or use this cache itself.
        made = make()
        with self._lock:
            made = self._entries.setdefault(key, made)
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
        return made
