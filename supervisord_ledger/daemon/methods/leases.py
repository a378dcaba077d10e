"""Leases."""

import math
import os
from functools import partial

import trio

from ...exchange import leases
from ...exchange.leases import Claim
from ...exchange.vault import outcome_of
from ...protocol.errors import InvalidParams, LedgerError
from ...protocol.framing import Json
from ..exchange import promise
from ..replies import Later, Promise, Reply
from .registry import (
    CallParams,
    Count,
    Label,
    Milliseconds,
    Name,
    Params,
    PositiveMilliseconds,
    Request,
    method,
    seconds,
)


class ClaimParams(Params):
    task_id: Label
    ttl_ms: PositiveMilliseconds = 60_000
    wait_ms: Milliseconds = 0
    operation_id: Name | None = None
    call_id: Name | None = None


class Release(Params):
    task_id: Label
    token: Count


class Renew(Release):
    ttl_ms: PositiveMilliseconds | None = None


@method("lease.claim", ClaimParams)
def claim(request: Request, params: ClaimParams) -> Reply:
    leasing, who, call = request.daemon.leasing, request.who, None
    if params.operation_id and params.call_id:
        call = request.call(
            CallParams.model_construct(operation_id=params.operation_id, call_id=params.call_id)
        )
    elif params.operation_id or params.call_id:
        raise InvalidParams("to tie a lease to a call, give both operationId and callId")
    owner = request.session.owner
    # Without a serial it still needs a name: the daemon itself repeats a claim whose commit was cut off.
    name = (
        os.urandom(8).hex()
        if params.serial is None
        else f"{owner.process.pid} {params.serial} {owner.token!r}"
    )
    wanted = Claim(
        params.task_id,
        request.agent,
        params.ttl_ms / 1000,
        name,
        leasing.host,
        params.operation_id,
        params.call_id,
    )
    deadline = trio.current_time() + params.wait_ms / 1000

    async def attempt() -> Json:
        # Shielded: a grant that nobody hears of would block the task for a whole term.
        with leasing.shielded():
            outcome: Json = await outcome_of(partial(leasing.claim, who, wanted, call))
        return outcome

    async def wait() -> Reply:
        with leasing.bells.listen(who, params.task_id) as bell:
            while True:
                outcome = await attempt()
                if outcome["granted"] or trio.current_time() >= deadline:
                    return outcome
                expiry = seconds(outcome["expiresInMs"])
                await bell.wait(
                    min(deadline, math.inf if expiry is None else trio.current_time() + expiry + 0.001)
                )

    first = Promise()

    def on_first(outcome: Json | LedgerError) -> None:
        refused = isinstance(outcome, dict) and not outcome["granted"]
        first.keep(Later(wait) if refused and params.wait_ms else outcome)

    leasing.claim(who, wanted, call, on_first)
    return first


@method("lease.renew", Renew)
def renew(request: Request, params: Renew) -> Reply:
    work = partial(
        leases.renew, who=request.who, task_id=params.task_id, token=params.token, ttl=seconds(params.ttl_ms)
    )
    return promise(request.daemon.bus.vault, work, lambda _: _ring(request, params))


@method("lease.release", Release)
def release(request: Request, params: Release) -> Reply:
    daemon = request.daemon

    def released(tie: Json) -> None:
        if call := daemon.book.call(tie.pop("operationId") or "", tie.pop("callId") or ""):
            daemon.leasing.untie(call, params.task_id)
        _ring(request, params)

    work = partial(leases.release, who=request.who, task_id=params.task_id, token=params.token)
    return promise(daemon.bus.vault, work, released)


def _ring(request: Request, params: Release) -> None:
    """It is free, or a renewal has changed when it will be."""
    request.daemon.leasing.bells.ring(request.who, params.task_id)


@method("lease.list", Params)
def listing(request: Request, params: Params) -> Reply:
    async def look() -> Reply:
        async with request.client.turn("bus"):
            return {"leases": await request.daemon.bus.vault.look(partial(leases.listing, who=request.who))}

    return Later(look)
