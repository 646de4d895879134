"""A cache of bounded size, since outsiders choose its keys. Entries expire, and the least recently used goes first."""

from collections import OrderedDict
from typing import Generic, TypeVar

from hold.base.quantities import Instant

Value = TypeVar("Value")


class ExpiringCache(Generic[Value]):
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[str, tuple[Value, Instant]] = OrderedDict()

    def get(self, key: str, now: Instant) -> Value | None:
        entry = self._entries.get(key)
        if entry is None:
            return None
        value, expires_at = entry
        if expires_at <= now:
            del self._entries[key]
            return None
        self._entries.move_to_end(key)
        return value

    def put(self, key: str, value: Value, expires_at: Instant) -> None:
        self._entries[key] = (value, expires_at)
        self._entries.move_to_end(key)
        if len(self._entries) > self._capacity:
            self._entries.popitem(last=False)

    def discard(self, key: str) -> None:
        self._entries.pop(key, None)
