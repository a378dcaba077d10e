"""What the bus and the leases share in the daemon: running jobs, and waking those who wait."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import trio

from ..exchange.vault import Job, Transaction, Vault
from ..protocol.errors import LedgerError
from ..protocol.framing import Json
from .replies import Promise

T = TypeVar("T")


def promise(
    vault: Vault, work: Callable[[Transaction], Json], then: Callable[[Json], object] | None = None
) -> Promise:
    """Run `work` in its turn, and answer with its result. `then` sees a result first."""
    answer = Promise()

    def done(outcome: Json | LedgerError) -> None:
        if then and not isinstance(outcome, LedgerError):
            then(outcome)
        answer.keep(outcome)

    vault.submit(Job(work, done))
    return answer


class Doorbells:
    """Listen before you look, and no ring in between is missed."""

    def __init__(self) -> None:
        self._listeners: dict[str, dict[Hashable, set[Listening]]] = {}

    def listen(self, who: str, topic: Hashable) -> "Listening":
        return Listening(self._listeners, who, topic)

    def is_awaited(self, who: str, topic: Hashable) -> bool:
        return topic in self._listeners.get(who, ())

    def ring(self, who: str, topic: Hashable) -> None:
        for listener in self._listeners.get(who, {}).get(topic, ()):
            listener.rung.set()

    def ring_all(self, who: str | None = None) -> None:
        for user in self._listeners if who is None else [who]:
            for topic in self._listeners.get(user, ()):
                self.ring(user, topic)


class Listening:
    def __init__(self, index: "dict[str, dict[Hashable, set[Listening]]]", who: str, topic: Hashable) -> None:
        self._topics, self._topic = index.setdefault(who, {}), topic
        self.rung = trio.Event()

    def __enter__(self) -> "Listening":
        self._topics.setdefault(self._topic, set()).add(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._topics[self._topic].discard(self)
        if not self._topics[self._topic]:
            del self._topics[self._topic]

    async def wait(self, deadline: float) -> bool:
        """False if the deadline came first."""
        with trio.move_on_at(deadline):
            await self.rung.wait()
            self.rung = trio.Event()
            return True
        return False
