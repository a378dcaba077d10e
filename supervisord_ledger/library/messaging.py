"""The bus and the leases, for blocking programs and for async ones."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from types import TracebackType
from typing import Any, Literal, Self, Unpack

from .bus import Agent, BusCore, Envelope, Filters, Message, Published
from .leases import LeaseCore
from .options import Duration
from .runtime import run

Status = Literal["idle", "working", "blocked"]


class Bus:
    """The agent is the ledger's participant."""

    def __init__(self, core: BusCore) -> None:
        self._core = core

    def publish(self, type: str, payload: Any = None, **envelope: Unpack[Envelope]) -> Published:
        """To one agent, or without `to` to all. Returns after the commit."""
        return run(self._core.publish({"type": type, "payload": payload, **envelope}))

    def publish_batch(self, messages: Iterable[Mapping[str, Any]]) -> list[Published]:
        """All of them or none."""
        return run(self._core.publish_batch(messages))

    def poll(self, limit: int = 100, wait: Duration | None = 0) -> list[Message]:
        """The unread messages; they come again until you `ack` them. With `wait=None`, waits for ever."""
        return run(self._core.poll(limit, wait))

    def ack(self, message: Message | int) -> None:
        """This message and all before it are done."""
        run(self._core.ack(message))

    def consume(
        self,
        handler: Callable[[Message], object],
        *,
        max_attempts: int | None = 5,
        backoff: Duration = 0.1,
        limit: int | None = None,
        idle_timeout: Duration | None = None,
    ) -> int:
        """Handle each message in order, and ack it once `handler` returns. Returns how many it acked."""
        return run(self._core.consume(handler, max_attempts, backoff, limit, idle_timeout))

    def request(
        self,
        type: str,
        payload: Any = None,
        *,
        to: str,
        timeout: Duration = 60,
        correlation_id: str | None = None,
    ) -> Message:
        """Publish, and wait for the reply. Raises TimeoutError."""
        return run(self._core.request(type, payload, to, correlation_id, timeout))

    def reply(self, message: Message, payload: Any = None, *, type: str | None = None) -> Published:
        return run(self._core.reply(message, payload, type))

    def set_aside(self, message: Message | int, reason: str | None = None) -> None:
        """Keep it, and let polls pass over it."""
        run(self._core.set_aside(message, reason))

    def list_aside(self, limit: int = 100) -> list[Message]:
        return run(self._core.list_aside(limit))

    def resend(self, message: Message | int) -> Published:
        """Deliver a message that was set aside again, as a new one."""
        return run(self._core.resend(message))

    def drop(self, message: Message | int) -> None:
        """Give up a message that was set aside."""
        run(self._core.drop(message))

    def tail(self, last: int = 10, *, follow: bool = False, **filters: Unpack[Filters]) -> Iterator[Message]:
        """Look at any of your user's messages, without touching a cursor."""
        after = None
        while after is None or follow:
            found, after = run(self._core.read(after, last, follow, filters))
            yield from found

    def search(self, query: str, limit: int = 100) -> list[Message]:
        return run(self._core.search(query, limit))

    def set_status(
        self, status: Status | None, task: str | None = None, progress: float | None = None
    ) -> None:
        run(self._core.set_status(status, task, progress))

    def subscribe(self, *, operation_endings: bool) -> None:
        """Get an "operation.ended" message for each of your user's operations, until you turn it off."""
        run(self._core.subscribe(operation_endings))

    def agents(self) -> list[Agent]:
        return run(self._core.agents())


class AsyncBus:
    """See `Bus`."""

    def __init__(self, core: BusCore) -> None:
        self._core = core

    async def publish(self, type: str, payload: Any = None, **envelope: Unpack[Envelope]) -> Published:
        return await self._core.publish({"type": type, "payload": payload, **envelope})

    async def publish_batch(self, messages: Iterable[Mapping[str, Any]]) -> list[Published]:
        return await self._core.publish_batch(messages)

    async def poll(self, limit: int = 100, wait: Duration | None = 0) -> list[Message]:
        return await self._core.poll(limit, wait)

    async def ack(self, message: Message | int) -> None:
        await self._core.ack(message)

    async def consume(
        self,
        handler: Callable[[Message], object],
        *,
        max_attempts: int | None = 5,
        backoff: Duration = 0.1,
        limit: int | None = None,
        idle_timeout: Duration | None = None,
    ) -> int:
        return await self._core.consume(handler, max_attempts, backoff, limit, idle_timeout)

    async def request(
        self,
        type: str,
        payload: Any = None,
        *,
        to: str,
        timeout: Duration = 60,
        correlation_id: str | None = None,
    ) -> Message:
        return await self._core.request(type, payload, to, correlation_id, timeout)

    async def reply(self, message: Message, payload: Any = None, *, type: str | None = None) -> Published:
        return await self._core.reply(message, payload, type)

    async def set_aside(self, message: Message | int, reason: str | None = None) -> None:
        await self._core.set_aside(message, reason)

    async def list_aside(self, limit: int = 100) -> list[Message]:
        return await self._core.list_aside(limit)

    async def resend(self, message: Message | int) -> Published:
        return await self._core.resend(message)

    async def drop(self, message: Message | int) -> None:
        await self._core.drop(message)

    async def tail(
        self, last: int = 10, *, follow: bool = False, **filters: Unpack[Filters]
    ) -> AsyncIterator[Message]:
        after = None
        while after is None or follow:
            found, after = await self._core.read(after, last, follow, filters)
            for message in found:
                yield message

    async def search(self, query: str, limit: int = 100) -> list[Message]:
        return await self._core.search(query, limit)

    async def set_status(
        self, status: Status | None, task: str | None = None, progress: float | None = None
    ) -> None:
        await self._core.set_status(status, task, progress)

    async def subscribe(self, *, operation_endings: bool) -> None:
        await self._core.subscribe(operation_endings)

    async def agents(self) -> list[Agent]:
        return await self._core.agents()


class _LeaseHandle:
    def __init__(self, core: LeaseCore) -> None:
        self._core = core

    @property
    def task_id(self) -> str:
        return self._core.task_id

    @property
    def token(self) -> int:
        """Higher than any before it: pass it to what you write to, so that it can refuse an earlier holder."""
        return self._core.token

    @property
    def is_lost(self) -> bool:
        return self._core.is_lost

    def check(self) -> None:
        """Raise LeaseLost if it is."""
        self._core.check()


class Lease(_LeaseHandle):
    """Renews itself. Leaving its block releases it, and raises LeaseLost if it was lost unnoticed."""

    def __enter__(self) -> Self:
        self._core.enter()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        run(self._core.exit(error, traceback))

    def release(self) -> None:
        run(self._core.release())


class AsyncLease(_LeaseHandle):
    """When it is lost, its block is cancelled and raises LeaseLost."""

    async def __aenter__(self) -> Self:
        self._core.enter()
        return self

    async def __aexit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> bool | None:
        return await self._core.exit(error, traceback)

    async def release(self) -> None:
        await self._core.release()
