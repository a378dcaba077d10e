"""`hello` and `supervisor.status`."""

import os

from ...ledger.model import Owner
from ...protocol.errors import Refused
from ...protocol.framing import PROTOCOL_VERSION
from ...protocol.times import iso_time
from ...protocol.version import __version__
from ..pulse import timing_for_clients
from ..replies import Reply
from .registry import Label, Name, Params, Request, method


class Hello(Params):
    participant_id: Label
    resume_token: Name | None = None
    heartbeats: bool = False


@method("hello", Hello, needs_hello=False)
def hello(request: Request, params: Hello) -> Reply:
    daemon, client = request
    if client.session is None:
        token = params.resume_token or os.urandom(12).hex()
        owner = Owner(params.participant_id, token, client.process, client.rights)
        client.session = daemon.sessions.connect(owner, client.wire)
    elif client.session.owner.participant_id != params.participant_id:
        raise Refused(f"this connection is already {client.session.owner.participant_id}")
    session = client.session
    session.wants_heartbeats = params.heartbeats
    return {
        "protocol": PROTOCOL_VERSION,
        "version": __version__,
        "supervisorId": daemon.supervisor_id,
        "resumeToken": session.owner.token,
        "onDemand": daemon.on_demand,
        "timing": timing_for_clients(daemon),
        "operations": [
            {"operationId": operation.operation_id, "operationState": operation.state}
            for operation in daemon.book.operations_of(session.owner)
        ],
        "calls": [
            {"operationId": call.operation_id, "callId": call.call_id, "state": call.state}
            for call in daemon.book.calls_of(session.owner)
        ],
    }


@method("supervisor.status", Params, needs_hello=False)
def status(request: Request, params: Params) -> Reply:
    daemon, client = request
    trees = [tree for tree in daemon.book.trees.values() if client.may_see(tree.operation.uid)]
    return {
        "supervisorId": daemon.supervisor_id,
        "status": "alive",
        "lastHeartbeat": iso_time(daemon.last_heartbeat),
        "activeCalls": [call_id for tree in trees for call_id in tree.calls],
        "crashes": daemon.chronicle.crashes(client.sees_only),
        "operationCount": len(trees),
        "storeError": str(daemon.store.failure) if daemon.store.failure else None,
        "version": __version__,
        "pid": os.getpid(),
        "startTime": iso_time(daemon.started_at),
        "socket": daemon.core.config.socket,
        "stateDir": daemon.core.config.state_dir,
    }
