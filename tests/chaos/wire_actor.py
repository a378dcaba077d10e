"""Participants that speak the wire protocol: an initiator, and guests that join another's operation."""

import contextlib
import os
import subprocess
import time
from pathlib import Path

from support.wire import RpcError

from . import evidence, scripts
from .evidence import Witness, note
from .link import Link, tolerating
from .plan import KEY_HELD, STOPPED

_OVER = ("OperationFailed", "CallNotFound")
_GUEST_WAIT = 5


class _Actor:
    def __init__(self, plan, patience):
        self.plan, self.operation, self.contained = plan, None, False
        self.link = Link(os.environ["LEDGER_SOCKET"], f"wire-{plan.randrange(8)}", patience)
        self.link.on_cleanup = lambda call_id: self._witnesses[call_id].release()
        self._witnesses = {}

    def work(self, depth, parent=None, key=None):
        """One call, and those below it. `key` is the operation's."""
        plan, link, call_id = self.plan, self.link, self.plan.word()
        witness = self._witnesses[call_id] = Witness()
        call = {"operationId": self.operation, "callId": call_id}
        options = {"parentCallId": parent, "failOnCrash": not self.contained}
        if plan.doomed and plan.chance(0.3):
            options["timeoutMs"] = plan.randrange(50, 1000)
        elif plan.doomed and plan.chance(0.3):
            options["staleAfterMs"] = 100
            link.deaf_calls.add(call_id)
        handle = link.call("call.start", **call, **options)["supervisorHandle"]
        note("call", self.operation, call_id, handle)
        try:
            if key:
                witness.hold(key)
            self._steps(call, witness)
            for _ in range(plan.choice((0, 0, 1, 2)) if depth else 0):
                self.work(depth - 1, call_id)
            link.idle(plan.uniform(0.3, 2))
        finally:
            witness.release()
        if link.call("call.end", **call, result=call_id)["outcome"] == "ended":
            note("result", self.operation, call_id)

    def _steps(self, call, witness):
        plan, link = self.plan, self.link
        if plan.chance(0.4):
            # Made first: a participant that was stopped might else make it after the cleanup.
            (path := Path(plan.word()).absolute()).touch()
            link.call("resource.register", **call, path=str(path))
            note("temp", path.name)
        if plan.chance(0.4):
            version = link.call("call.update", **call, status="busy")["version"]
            note("version", *call.values(), version)
            assert version == 2, f"one update made version {version}"
        if plan.chance(0.5):
            message = {"id": plan.word(), "correlationId": plan.name, "payload": plan.payload()}
            note("message", message["id"], link.call("bus.publish", type="chaos", **message)["seq"])
        if plan.chance(0.15):
            self._attach(call)
        if len(self._witnesses) == 1 and plan.chance(0.5):
            claim = link.call("lease.claim", taskId=(task := plan.task()), waitMs=500, **call)
            if claim["granted"]:
                note("lease", task)
                witness.hold(task, claim["token"])

    def _attach(self, call):
        marks = {"LEDGER_OPERATION_ID": call["operationId"], "LEDGER_CALL_ID": call["callId"]}
        self.plan.unmarked = False  # without a keeper, such a descendant is known to escape
        script = "\n".join(["read go || exit", *scripts.escapes(self.plan), f"{scripts.LEFTOVER} 600"])
        child = subprocess.Popen(["sh", "-c", script], stdin=subprocess.PIPE, env=os.environ | marks)
        # The driver may have killed it already.
        with child.stdin, tolerating("Refused"), contextlib.suppress(BrokenPipeError):
            self.link.call("call.attach", **call, pid=child.pid)
            os.write(child.stdin.fileno(), b"go\n")


def initiate(plan, patience):
    actor = _Actor(plan, patience)
    key = plan.key() if plan.chance(0.3) else None
    options = {"key": key, "queue": plan.chance(0.5)} if key else {}
    if plan.doomed and plan.chance(0.3):
        options["timeoutMs"] = plan.randrange(100, 2000)
    try:
        created = actor.link.call("operation.create", description=plan.name, **options)
        actor.operation = created["operationId"]
        note("operation", actor.operation)
        actor.work(2, key=key)
        state = actor.link.call("operation.complete", operationId=actor.operation)["operationState"]
    except RpcError as error:
        if error.kind not in ("Duplicate", *_OVER):
            raise
        return KEY_HELD if error.kind == "Duplicate" else STOPPED
    if state == "completed":
        note("completed", actor.operation)
    return 0


def visit(plan, patience, contained):
    actor = _Actor(plan, patience)
    actor.contained = contained
    deadline = time.monotonic() + _GUEST_WAIT
    while not (notes := evidence.read("notes")):
        if time.monotonic() > deadline:
            return 0
        time.sleep(0.2)
    actor.operation = notes[0][1]
    with tolerating(*_OVER):
        actor.link.call("operation.join", operationId=actor.operation)
        actor.work(1)
        actor.link.call("operation.leave", operationId=actor.operation)
    return 0
