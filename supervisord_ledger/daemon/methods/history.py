"""Reading operations, live or ended."""

import math
import time
from collections.abc import Awaitable, Callable
from typing import Annotated, Literal

import trio
from pydantic import Field

from ...protocol.framing import Json
from ...store.selection import Selection
from ..replies import InOrder, Later, Reply
from .registry import Count, Milliseconds, Name, OperationParams, Params, Request, Text, method, seconds


class Find(Params):
    id: Name


class Listing(Params):
    all_hosts: bool = False
    ended: Annotated[int, Field(ge=0, le=10_000)] = 0
    usage: bool = False
    brief: bool = False
    states: list[Literal["running", "cleanup", "completed", "failed", "aborted"]] | None = None
    name: Text | None = None
    key: Name | None = None
    ended_within_ms: Milliseconds | None = None

    def selection(self) -> Selection:
        within = seconds(self.ended_within_ms)
        states = None if self.states is None else frozenset(self.states)
        return Selection(states, self.name, self.key, 0 if within is None else time.time() - within)


class Get(OperationParams):
    usage: bool = False


class Wait(OperationParams):
    timeout_ms: Milliseconds | None = None


class Logs(OperationParams):
    after_line: Count = 0
    wait_ms: Milliseconds = 0


async def _large(request: Request, build: Callable[[], Awaitable[Json]]) -> Json:
    async with request.client.turn("operations"):
        return await build()


async def document(request: Request, operation_id: str, *, usage: bool = False) -> Json:
    archive = request.daemon.archive

    async def build() -> Json:
        operation = request.visible(await archive.operation(operation_id), operation_id)
        return (await archive.documents([operation], usage=usage))[0]

    return await _large(request, build)


@method("operation.get", Get)
def get(request: Request, params: Get) -> Reply:
    return InOrder(lambda: document(request, params.operation_id, usage=params.usage))


@method("operation.find", Find)
def find(request: Request, params: Find) -> Reply:
    async def resolve() -> Reply:
        client = request.client
        return {
            "operationId": await request.daemon.archive.resolve(
                params.id, client.rights.uid, client.sees_only
            )
        }

    return Later(resolve)


@method("operation.list", Listing)
def listing(request: Request, params: Listing) -> Reply:
    archive = request.daemon.archive

    async def build() -> Json:
        operations = await archive.listing(request.client.sees_only, params.ended, params.selection())
        return {"operations": await archive.documents(operations, usage=params.usage, brief=params.brief)}

    return InOrder(lambda: _large(request, build))


@method("operation.wait", Wait)
def wait(request: Request, params: Wait) -> Reply:
    async def settle() -> Reply:
        daemon, timeout = request.daemon, seconds(params.timeout_ms)
        operation = request.visible(await daemon.archive.operation(params.operation_id), params.operation_id)
        with trio.move_on_after(math.inf if timeout is None else timeout):
            await daemon.cleanup.settled(operation)
        return await document(request, params.operation_id)

    return Later(settle)


@method("operation.logs", Logs)
def logs(request: Request, params: Logs) -> Reply:
    daemon, after = request.daemon, params.after_line

    async def answer() -> Reply:
        operation = request.visible(await daemon.archive.operation(params.operation_id), params.operation_id)

        async def build() -> Json:
            ended = operation.removed_at is not None  # before the read, so that no line comes after `ended`
            lines = await daemon.transcripts.read(operation.operation_id, after)
            return {"lines": lines, "lastLine": lines[-1]["line"] if lines else after, "ended": ended}

        known = operation.log_lines
        found = await _large(request, build)
        if found["lines"] or found["ended"] or not params.wait_ms:
            return found
        with trio.move_on_after(params.wait_ms / 1000):
            await daemon.transcripts.wait(operation, max(after, known))
        return await _large(request, build)

    return Later(answer)
