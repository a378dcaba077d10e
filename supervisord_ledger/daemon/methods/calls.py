"""Starting, updating and ending calls."""

import os
import time
from functools import partial
from typing import Annotated, Any, Literal

import trio
from pydantic import AfterValidator, Field

from ...ledger.model import Call, Cause, Ending, Operation
from ...processes import table
from ...protocol.errors import CallNotFound, Refused, StorageFailed
from ...protocol.framing import to_json
from ...protocol.records import ProcessId
from ...protocol.text import harmless_name, shorten
from .. import views
from ..core import now
from ..replies import Later, Promise, Reply
from .operations import REASON_WIDTH
from .registry import (
    CallParams,
    Count,
    LongText,
    Milliseconds,
    Name,
    OperationParams,
    PositiveMilliseconds,
    Request,
    Shape,
    Text,
    method,
    seconds,
)

MAX_RESULT_BYTES = 1024 * 1024
_KERNEL_THREAD = 0x200000  # PF_KTHREAD, in the flags of /proc/PID/stat

Pid = Annotated[int, Field(ge=1, lt=2**31)]


def _storable(result: Any) -> Any:
    if len(to_json(result)) > MAX_RESULT_BYTES:
        raise ValueError("a result is at most 1 MiB of JSON")
    return result


def _fit_for_environment(call_id: str) -> str:
    if "\0" in call_id:
        raise ValueError("it cannot hold a NUL")
    return call_id


class Keeper(Shape):
    command_pid: Pid | None = None
    front_pid: Pid | None = None
    keep_leftovers: bool = False


class Start(OperationParams):
    call_id: Annotated[Name, AfterValidator(_fit_for_environment)] | None = None
    parent_call_id: Name | None = None
    description: Text | None = None
    fail_on_crash: bool = True
    ends_operation: bool = False
    key: Name | None = None
    queue: bool = False
    timeout_ms: PositiveMilliseconds | None = None
    stale_after_ms: PositiveMilliseconds | None = None
    grace_ms: Milliseconds | None = None
    supervisor_handle: Name | None = None
    spawned: bool = False
    join_within_ms: PositiveMilliseconds | None = None
    keeper: Keeper | None = None


class Update(CallParams):
    status: Text | None = None
    description: Text | None = None
    progress: Annotated[float, Field(ge=0, le=1)] | None = None
    stale_after_ms: PositiveMilliseconds | None = None
    if_version: Count | None = None


class Attach(CallParams):
    pid: Pid


class End(CallParams):
    result: Annotated[Any, AfterValidator(_storable)] = None
    needs_cleanup: bool = False


class Fail(CallParams):
    error: LongText
    cause: Literal["failed", "timeout", "crashed", "aborted"] = "failed"
    exit_status: Annotated[int, Field(ge=1, le=255)] | None = None
    needs_cleanup: bool = False


@method("call.start", Start)
def start(request: Request, params: Start) -> Reply:
    operation = request.operation(params)
    if earlier := repeated(request, params):
        return _acknowledge_start(request, earlier, again=True)
    take = partial(start_in, request, operation, params)
    if not params.queue or is_held_above(request, params):
        return take()
    return request.daemon.key_queue.when_free(request.session, params.key, take)


def repeated(request: Request, params: Start) -> Call | None:
    """The call that this very request has started already."""
    if params.serial is None:
        return None
    session = request.session
    earlier = session.created.get(params.serial) or request.daemon.book.call(
        params.operation_id, params.call_id or ""
    )
    same = isinstance(earlier, Call) and (earlier.owner, earlier.serial) == (session.owner, params.serial)
    return earlier if same and isinstance(earlier, Call) else None


def new_id(request: Request) -> str:
    return f"call_{harmless_name(request.agent)}_{request.daemon.book.last_call_number + 1}_{os.urandom(3).hex()}"


def is_held_above(request: Request, params: Start) -> bool:
    """Waiting would then never end."""
    book = request.daemon.book
    holder = book.keys.holder(request.client.rights.uid, params.key) if params.key else None
    if holder is None or holder.operation_id != params.operation_id:
        return False
    tree = book.trees[holder.operation_id]
    parent = tree.calls.get(params.parent_call_id or "")
    return isinstance(holder, Operation) or tree.descends_from(parent, holder)


def start_in(request: Request, operation: Operation, params: Start, *, parent_is_far: bool = False) -> Reply:
    daemon, owner = request.daemon, request.session.owner
    if params.join_within_ms:
        request.client.check_local("joinWithinMs (must_join)")
    daemon.store.check_working()
    moment, timeout, keeper = now(), seconds(params.timeout_ms), params.keeper
    call = Call(
        operation_id=operation.operation_id,
        call_id=params.call_id or new_id(request),
        parent_is_far=parent_is_far,
        parent_id=params.parent_call_id,
        owner=owner,
        serial=params.serial,
        started_at=moment.wall,
        last_heartbeat=moment.wall,
        description=params.description,
        fail_on_crash=params.fail_on_crash,
        ends_operation=params.ends_operation,
        key=params.key,
        timeout=timeout,
        deadline=timeout and moment.monotonic + timeout,
        stale_after=seconds(params.stale_after_ms),
        grace=seconds(params.grace_ms),
        spawned=params.spawned,
        join_within=seconds(params.join_within_ms),
        handle=params.supervisor_handle,
        own_supervisor=params.supervisor_handle is not None,
    )
    if keeper:
        call.keeper, call.keep_leftovers = True, keeper.keep_leftovers
        call.attached = (_signalable(request, keeper.command_pid),) if keeper.command_pid else ()
        call.front = _signalable(request, keeper.front_pid, ended_by_us=False) if keeper.front_pid else None
    daemon.book.start(operation, call)
    daemon.hooks.start(call)
    return _acknowledge_start(request, call, again=False)


def _acknowledge_start(request: Request, call: Call, *, again: bool) -> Reply:
    daemon = request.daemon
    promise = Promise()

    def on_commit(error: StorageFailed | None) -> None:
        if error:
            ending = Ending(
                Cause.FAILED, f"call {call.label} never started: {error}", time.time(), call.call_id
            )
            daemon.book.stop(call, ending, needs_cleanup=False)
            daemon.core.publish()
        elif call.ending is None and not again:
            # The clocks start when the client learns of its call, however slow the disk was.
            if call.timeout:
                call.deadline = trio.current_time() + call.timeout
                daemon.core.changed(call)
            daemon.watch(call)
        promise.keep(error or {"callId": call.call_id, "supervisorHandle": call.handle})

    def commit() -> None:
        if not again:
            daemon.chronicle.call_started(call)
        daemon.core.after_publishing(lambda: daemon.store.after_commit(on_commit))

    async def commit_with_handle() -> None:
        await daemon.hooks.started(call)
        commit()

    if call.handle is None:
        daemon.core.nursery.start_soon(commit_with_handle)
    else:
        commit()
    return promise


@method("call.update", Update)
def update(request: Request, params: Update) -> Reply:
    call = request.call(params)
    changes = params.model_dump(include=params.model_fields_set & {"status", "description", "progress"})
    if "stale_after_ms" in params.model_fields_set:
        changes["stale_after"] = seconds(params.stale_after_ms)
    mark = None if params.serial is None else (request.session.owner.token, params.serial)
    request.daemon.book.update(call, changes, params.if_version, mark)
    return request.daemon.archive.acknowledge({"version": call.version})


@method("call.attach", Attach)
def attach(request: Request, params: Attach) -> Reply:
    call = request.call(params)
    request.daemon.book.attach(call, _signalable(request, params.pid))
    request.daemon.census.watch(call)
    return request.daemon.archive.acknowledge({})


def _signalable(request: Request, pid: int, *, ended_by_us: bool = True) -> ProcessId:
    client = request.client
    client.check_local("a pid")
    if not table.in_our_pid_namespace(client.process.pid):
        raise Refused("a pid from another PID namespace means nothing here", pidNamespace=True)
    process = table.look_up(pid)
    # One answer for both, so that nobody learns of processes that /proc may hide from them.
    if (
        not process
        or table.status_field(pid, "Tgid") != [str(pid)]
        or not table.may_signal(client.rights.uid, pid)
    ):
        raise Refused(f"there is no process {pid} that you may signal")
    if ended_by_us and (pid in (1, os.getpid()) or process.flags & _KERNEL_THREAD):
        raise Refused(f"process {pid} cannot belong to a call")
    return process.identity


@method("call.end", End)
def end(request: Request, params: End) -> Reply:
    call = request.call(params)
    ending = Ending(Cause.ENDED, f"call {call.label} ended", time.time(), call.call_id)
    return _report(request, call, ending, params.result, None, params.needs_cleanup)


@method("call.fail", Fail)
def fail(request: Request, params: Fail) -> Reply:
    call, cause = request.call(params), Cause(params.cause)
    what = {Cause.FAILED: "failed: ", Cause.CRASHED: "crashed: ", Cause.ABORTED: "was aborted: "}.get(
        cause, ""
    )
    reason = f"call {call.label} {what}{shorten(params.error, REASON_WIDTH)}"
    ending = Ending(cause, reason, time.time(), call.call_id, params.exit_status)
    return _report(request, call, ending, None, params.error, params.needs_cleanup)


def _report(
    request: Request, call: Call, ending: Ending, result: Any, error: str | None, needs_cleanup: bool
) -> Reply:
    # The call's own process has not heard of it if another one ends the call.
    needs_cleanup = needs_cleanup or call.owner != request.session.owner
    request.daemon.book.report(call, ending, result, error, needs_cleanup)
    return _when_settled(request, call)


@method("call.wait", CallParams)
def wait(request: Request, params: CallParams) -> Reply:
    async def find() -> Reply:
        archive = request.daemon.archive
        request.visible(await archive.operation(params.operation_id), params.operation_id)
        call = await archive.call(params.operation_id, params.call_id)
        if call is None:
            raise CallNotFound(f"operation {params.operation_id} has no call {params.call_id}")
        return _when_settled(request, call)

    return Later(find)


def _when_settled(request: Request, call: Call) -> Reply:
    daemon = request.daemon
    daemon.core.publish()
    tree = daemon.book.trees.get(call.operation_id)
    awaited: Operation | Call = tree.operation if tree and call.ends_operation else call

    def answer() -> Reply:
        document = views.ending_of(call) | {"callId": call.call_id}
        del document["result"]
        if tree and awaited is tree.operation:
            document["blockedBy"] = views.blockers([call, *tree.calls.values()])
        return daemon.archive.acknowledge(document)

    async def wait() -> Reply:
        await daemon.cleanup.settled(awaited)
        return answer()

    return Later(wait) if awaited.removed_at is None else answer()
