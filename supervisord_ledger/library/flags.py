"""A value that is set once, from any thread."""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Flag(Generic[T]):
    __slots__ = ("_listeners", "_lock", "is_set", "value")

    value: T

    def __init__(self) -> None:
        self.is_set = False
        self._lock = threading.Lock()
        self._listeners: dict[object, Callable[[], object]] = {}

    def set(self, value: T) -> bool:
        """False if it was set already; the first value stands."""
        with self._lock:
            if self.is_set:
                return False
            self.value, self.is_set = value, True
            listeners, self._listeners = self._listeners, {}
        for listener in listeners.values():
            listener()
        return True

    def then(self, listener: Callable[[], object]) -> Callable[[], object]:
        """Call `listener` once this is set, perhaps at once. Returns a function that withdraws it."""
        key = object()
        with self._lock:
            waiting = not self.is_set
            if waiting:
                self._listeners[key] = listener
        if not waiting:
            listener()
        return lambda: self._withdraw(key)

    def _withdraw(self, key: object) -> None:
        with self._lock:
            self._listeners.pop(key, None)


def when_all(flags: Iterable[Flag[Any]]) -> Flag[None]:
    everyone: Flag[None] = Flag()
    waiting = set(flags)

    def arrived(flag: Flag[Any] | None) -> None:
        waiting.discard(flag)
        if not waiting:
            everyone.set(None)

    for flag in list(waiting):
        flag.then(partial(arrived, flag))
    arrived(None)
    return everyone
