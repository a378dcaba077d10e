"""What the daemon's parts share: the book, the settings, the nursery, and the flow of events."""

import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import trio
from structlog.typing import FilteringBoundLogger

from ..ledger.book import Book
from ..ledger.events import Changed
from ..ledger.model import Call, Moment, Operation
from ..ledger.usage import Limits
from .config import Config

E = TypeVar("E")

RECONFIGURED = "reconfigured"  # a topic for `until`


class SystemClock(trio.abc.Clock):
    """CLOCK_MONOTONIC as it is, without Trio's random offset, so that a stored deadline outlives a restart."""

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        return time.monotonic()

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - time.monotonic()


def now() -> Moment:
    return Moment(trio.current_time(), time.time())


class Core:
    def __init__(self, config: Config, log: FilteringBoundLogger, nursery: trio.Nursery) -> None:
        self.book = Book()
        self.nursery = nursery
        self._listeners: dict[type, list[Callable[[Any], None]]] = {}
        self._publishing = False
        self._afterwards: list[Callable[[], None]] = []
        self._sleepers: dict[Hashable, trio.Event] = {}
        self.configure(config, log)

    def configure(self, config: Config, log: FilteringBoundLogger) -> None:
        self.config = config
        self.timing = config.timing
        self.log = log
        self.book.usage.limits = Limits(config.limits.calls, config.limits.memory)
        self.wake(RECONFIGURED)

    def on(self, kind: type[E], listener: Callable[[E], None]) -> None:
        self._listeners.setdefault(kind, []).append(listener)

    def publish(self) -> None:
        """Hand the book's events to their listeners. Call it after each transition, before any await."""
        if self._publishing:
            return
        self._publishing = True
        try:
            # Listeners may make transitions of their own; those join the end of the list.
            for event in self.book.events:
                for listener in self._listeners.get(type(event), ()):
                    listener(event)
        finally:
            self.book.events.clear()
            self._publishing = False
        afterwards, self._afterwards = self._afterwards, []
        for action in afterwards:
            action()

    def after_publishing(self, action: Callable[[], None]) -> None:
        """Run `action` once every event so far has been heard, even when called from a listener."""
        self._afterwards.append(action)
        self.publish()

    def changed(self, record: Operation | Call) -> None:
        """The daemon has noted something on a record."""
        self.book.events.append(Changed(record))
        self.publish()

    async def until(self, topic: Hashable, condition: Callable[[], object]) -> None:
        """Wait for `condition`, looking again at each `wake(topic)`."""
        while not condition():
            await self._sleepers.setdefault(topic, trio.Event()).wait()

    def wake(self, topic: Hashable) -> None:
        if topic in self._sleepers:
            self._sleepers.pop(topic).set()
