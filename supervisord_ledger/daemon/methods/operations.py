"""Creating, joining, leaving and ending operations."""

import os
import time
from functools import partial

from ...ledger.book import over
from ...ledger.model import Cause, Ending, Join, Operation
from ...protocol.errors import Refused, StorageFailed
from ...protocol.framing import Json
from ...protocol.text import harmless_name, shorten
from ...protocol.times import iso_time
from .. import views
from ..core import now
from ..replies import Later, Reply
from .registry import (
    LongText,
    Name,
    OperationParams,
    Params,
    PositiveMilliseconds,
    Request,
    Text,
    method,
    seconds,
)
from .resources import PathText

REASON_WIDTH = 500


class Create(Params):
    description: Text | None = None
    key: Name | None = None
    queue: bool = False
    timeout_ms: PositiveMilliseconds | None = None
    output_path: PathText | None = None


class Leave(OperationParams):
    cancel_pending_calls: bool = False


class Fail(OperationParams):
    error: LongText


class Abort(OperationParams):
    reason: Text | None = None
    force: bool = False


def new_id(participant: str) -> str:
    name = harmless_name(participant)
    return f"{iso_time(time.time()).replace('-', '').removesuffix('Z')}-{name}-{os.urandom(4).hex()}"


def _membership(operation: Operation, join: Join) -> Json:
    return {
        "operationId": operation.operation_id,
        "participantId": join.owner.participant_id,
        "isInitiator": join.owner == operation.initiator,
        "sessionId": join.session_id,
        "startTime": iso_time(operation.started_at),
        "joinCount": join.count,
    }


@method("operation.create", Create)
def create(request: Request, params: Create) -> Reply:
    daemon, session = request.daemon, request.session
    if params.output_path:
        request.client.check_local("outputPath (run --detach)")
    if isinstance(earlier := session.created.get(params.serial), Operation):
        return daemon.archive.acknowledge(_membership(earlier, Join(session.owner, 1, 1)))
    take = partial(create_as, request, params)
    return daemon.key_queue.when_free(session, params.key, take) if params.queue else take()


def create_as(request: Request, params: Create, operation_id: str | None = None) -> Reply:
    daemon, session = request.daemon, request.session
    daemon.store.check_working()
    moment, timeout = now(), seconds(params.timeout_ms)
    operation = Operation(
        operation_id=operation_id or new_id(request.agent),
        initiator=session.owner,
        serial=params.serial,
        started_at=moment.wall,
        last_heartbeat=moment.wall,
        description=params.description,
        key=params.key,
        timeout=timeout,
        deadline=timeout and moment.monotonic + timeout,
        output_path=params.output_path,
    )
    result = _membership(operation, daemon.book.create(operation))

    def undo(error: StorageFailed) -> None:
        daemon.book.end_operation(operation, Ending(Cause.FAILED, f"it never started: {error}", time.time()))

    return daemon.archive.acknowledge(result, undo)


@method("operation.join", OperationParams)
def join(request: Request, params: OperationParams) -> Reply:
    operation = request.operation(params)
    joined = request.daemon.book.join(operation, request.session.owner, params.serial)
    return request.daemon.archive.acknowledge(_membership(operation, joined))


@method("operation.leave", Leave)
def leave(request: Request, params: Leave) -> Reply:
    owner = request.session.owner
    cancel = Ending(Cause.FAILED, f"{owner.participant_id} left the operation", time.time())
    left = request.daemon.book.leave(
        request.operation(params), owner, params.serial, cancel if params.cancel_pending_calls else None
    )
    return request.daemon.archive.acknowledge({"joinCount": left})


@method("operation.complete", OperationParams)
def complete(request: Request, params: OperationParams) -> Reply:
    return _conclude(request, params, Cause.ENDED, "the operation completed")


@method("operation.fail", Fail)
def fail(request: Request, params: Fail) -> Reply:
    return _conclude(request, params, Cause.FAILED, shorten(params.error, REASON_WIDTH))


def _conclude(request: Request, params: OperationParams, cause: Cause, reason: str) -> Reply:
    operation = request.operation(params)
    if operation.initiator != request.session.owner:
        raise Refused("only the initiator can complete or fail an operation; others can abort it")
    if operation.ending and operation.ending.cause is not cause:
        raise over(operation)
    request.daemon.book.end_operation(operation, Ending(cause, reason, time.time()))
    return _when_settled(request, operation)


@method("operation.abort", Abort)
def abort(request: Request, params: Abort) -> Reply:
    daemon, operation = request.daemon, request.operation(params)
    owner = request.session.owner
    reason = params.reason or f"aborted by {owner.participant_id} (pid {owner.process.pid})"
    daemon.book.end_operation(operation, Ending(Cause.ABORTED, reason, time.time()))
    if params.force:
        daemon.book.force(operation)
        daemon.core.wake(operation)
    return _when_settled(request, operation)


def _when_settled(request: Request, operation: Operation) -> Reply:
    daemon = request.daemon

    def answer() -> Reply:
        tree = daemon.book.trees.get(operation.operation_id)
        blocked_by = views.blockers(tree.calls.values() if tree else ())
        return daemon.archive.acknowledge({"operationState": operation.state, "blockedBy": blocked_by})

    async def wait() -> Reply:
        await daemon.cleanup.settled(operation)
        return answer()

    daemon.core.publish()
    return Later(wait) if operation.removed_at is None else answer()
