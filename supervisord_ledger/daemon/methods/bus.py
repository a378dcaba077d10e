"""The message bus."""

import math
import time
from functools import partial
from typing import Annotated, Any, Literal

import trio
from pydantic import Field

from ...exchange import agents, messages, search, skipping
from ...exchange.messages import EVERYONE, Draft
from ...exchange.vault import Transaction
from ...protocol.errors import InvalidParams, LedgerError
from ...protocol.framing import Json, new_message_id, to_json
from ...protocol.times import iso_time
from ..bus import READERS
from ..exchange import promise
from ..replies import Later, Promise, Reply
from .registry import Count, Label, Milliseconds, Note, Params, Request, Shape, method

Limit = Annotated[int, Field(ge=1, le=1000)]


class Message(Shape):
    type: Label
    id: Label | None = None
    to: Label | None = None
    correlation_id: Label | None = None
    in_reply_to: Label | None = None
    payload: Any = None


class Publish(Message, Params):
    pass


class PublishBatch(Params):
    messages: Annotated[list[Message], Field(min_length=1, max_length=10_000)]


class Poll(Params):
    limit: Limit = 100
    wait_ms: Milliseconds = 0


class Seq(Params):
    seq: Count


class Read(Poll):
    after_seq: Count | None = None
    type: Label | None = None
    sender: Label | None = Field(None, alias="from")
    to: Label | None = None
    correlation_id: Label | None = None
    in_reply_to: Label | None = None


class Search(Params):
    query: Note
    limit: Limit = 100


class SetAside(Seq):
    reason: Note | None = None


class ListAside(Params):
    agent_id: Label | None = None
    limit: Limit = 100


class Resend(Seq):
    agent_id: Label | None = None
    drop: bool = False


class Heartbeat(Params):
    status: Literal["idle", "working", "blocked"] | None = None
    task: Note | None = None
    progress: Annotated[float, Field(ge=0, le=1)] | None = None


class Subscribe(Params):
    operation_endings: bool


def _draft(message: Message, sender: str) -> Draft:
    try:
        payload = None if message.payload is None else to_json(message.payload)
    except ValueError as error:
        raise InvalidParams(f"bad payload: {error}") from None
    return Draft(
        message.id or new_message_id(),
        sender,
        message.to or EVERYONE,
        message.type,
        message.correlation_id,
        message.in_reply_to,
        payload,
    )


@method("bus.publish", Publish)
def publish(request: Request, params: Publish) -> Reply:
    draft, answer = _draft(params, request.agent), Promise()

    def done(seqs: list[int] | LedgerError) -> None:
        answer.keep(seqs if isinstance(seqs, LedgerError) else {"id": draft.id, "seq": seqs[0]})

    request.daemon.bus.publish(request.who, request.client.wire, [draft], done)
    return answer


@method("bus.publishBatch", PublishBatch)
def publish_batch(request: Request, params: PublishBatch) -> Reply:
    drafts, answer = [_draft(message, request.agent) for message in params.messages], Promise()

    def done(seqs: list[int] | LedgerError) -> None:
        if isinstance(seqs, LedgerError):
            answer.keep(seqs)
        else:
            answer.keep(
                {"published": [{"id": each.id, "seq": seq} for each, seq in zip(drafts, seqs, strict=True)]}
            )

    request.daemon.bus.publish(request.who, request.client.wire, drafts, done)
    return answer


@method("bus.poll", Poll)
def poll(request: Request, params: Poll) -> Reply:
    bus, who, agent = request.daemon.bus, request.who, request.agent
    deadline = trio.current_time() + params.wait_ms / 1000

    async def deliver() -> Reply:
        with bus.bells.listen(who, agent) as bell:
            while True:
                async with request.client.turn("bus"):
                    found = await bus.vault.perform(lambda tx: messages.poll(tx, who, agent, params.limit))
                if found or trio.current_time() >= deadline:
                    return {"messages": found}
                # One more look follows the deadline too: it notes that the agent was here until then.
                await bell.wait(deadline)

    return Later(deliver)


@method("bus.ack", Seq)
def ack(request: Request, params: Seq) -> Reply:
    who, agent = request.who, request.agent
    return promise(request.daemon.bus.vault, lambda tx: {"cursor": agents.ack(tx, who, agent, params.seq)})


@method("bus.read", Read)
def read(request: Request, params: Read) -> Reply:
    bus, who = request.daemon.bus, request.who
    deadline = trio.current_time() + params.wait_ms / 1000
    filters = params.model_dump(
        include={"type", "sender", "correlation_id", "in_reply_to"}, exclude_none=True
    )
    filters |= {"recipient": params.to} if params.to else {}

    async def look() -> Reply:
        after = params.after_seq
        with bus.bells.listen(who, READERS) as bell:
            while True:
                async with request.client.turn("bus"):
                    query = partial(messages.read, who=who, filters=filters, after=after, limit=params.limit)
                    found, after = await bus.vault.look(query)
                if found or not await bell.wait(deadline):
                    return {"messages": found, "lastSeq": after}

    return Later(look)


@method("bus.search", Search)
def find(request: Request, params: Search) -> Reply:
    vault, who = request.daemon.bus.vault, request.who

    async def look() -> Reply:
        async with request.client.turn("bus"):
            last = await vault.look(lambda tx: tx.counter("seq"))
            while await vault.perform(partial(search.index_some, until=last)):
                pass
            return {
                "messages": await vault.look(lambda tx: search.search(tx, who, params.query, params.limit))
            }

    return Later(look)


def _change(request: Request, change: partial[None]) -> Reply:
    who, agent = request.who, request.agent

    def work(tx: Transaction) -> Json:
        change(tx, who, agent)
        return {}

    return promise(request.daemon.bus.vault, work)


@method("bus.take", Seq)
def take(request: Request, params: Seq) -> Reply:
    return _change(request, partial(skipping.take, seq=params.seq))


@method("bus.setAside", SetAside)
def set_aside(request: Request, params: SetAside) -> Reply:
    return _change(request, partial(skipping.set_aside, seq=params.seq, reason=params.reason))


@method("bus.listAside", ListAside)
def list_aside(request: Request, params: ListAside) -> Reply:
    query = partial(skipping.listing, who=request.who, agent=params.agent_id, limit=params.limit)

    async def look() -> Reply:
        async with request.client.turn("bus"):
            return {"messages": await request.daemon.bus.vault.look(query)}

    return Later(look)


@method("bus.resend", Resend)
def resend(request: Request, params: Resend) -> Reply:
    bus, who, agent = request.daemon.bus, request.who, params.agent_id or request.agent
    quota = None if params.drop else request.daemon.core.config.bus.quota

    def wake(_: Json) -> None:
        bus.ring(who, agent)
        bus.announce(who)

    return promise(bus.vault, lambda tx: skipping.resend(tx, who, agent, params.seq, quota), wake)


@method("bus.heartbeat", Heartbeat)
def heartbeat(request: Request, params: Heartbeat) -> Reply:
    changes = params.model_dump(include=params.model_fields_set - {"serial"})
    return _change(request, partial(agents.report, changes=changes))


@method("bus.subscribe", Subscribe)
def subscribe(request: Request, params: Subscribe) -> Reply:
    return _change(request, partial(agents.report, changes={"hears_endings": int(params.operation_endings)}))


@method("bus.agents", Params)
def list_agents(request: Request, params: Params) -> Reply:
    bus, who, settings = request.daemon.bus, request.who, request.daemon.core.config.bus
    levels = (("DEAD", settings.agent_dead), ("STALE", settings.agent_stale), ("WARN", settings.agent_warn))

    def judged(agent: Json) -> Json:
        # A poll that waits is a sign of life for as long as it does.
        seen_at = time.time() if bus.bells.is_awaited(who, agent["agentId"]) else agent["seenAt"]
        silence = math.inf if seen_at is None else time.time() - seen_at
        liveness = next((name for name, limit in levels if silence >= limit), "OK")
        return agent | {"seenAt": seen_at and iso_time(seen_at), "liveness": liveness}

    async def look() -> Reply:
        async with request.client.turn("bus"):
            return {
                "agents": [judged(each) for each in await bus.vault.look(partial(agents.listing, who=who))]
            }

    return Later(look)
