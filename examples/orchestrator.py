"""An orchestrator and its workers move tasks from assigned to completed. One worker is killed on the way.

Every worker hears of every task; a lease decides who does it. The lease is tied to the worker's call, so the
moment a worker dies its task is free, and the orchestrator offers it again.
"""

import contextlib
import signal
import sys
import time

from supervisord_ledger import Duplicate, Ledger, OperationFailed

TASKS = ["parse", "index", "render", "upload"]
WORKERS = ["worker-1", "worker-2"]


def work(ledger):
    bus, op = ledger.bus, ledger.join_operation()
    envelope = {"to": "orchestrator", "correlation_id": op.operation_id}

    def on_message(message):
        if message.type != "task_assign" or message.correlation_id != op.operation_id:
            return
        task = message.payload
        with (
            contextlib.suppress(Duplicate, OperationFailed),
            op.start_call(task, fail_on_crash=False) as call,
            ledger.claim_lease(f"{op.operation_id}/{task}", call=call) as lease,
        ):
            # With the token, the orchestrator can tell the present holder from an earlier one.
            about = {"task": task, "token": lease.token}
            if bus.request("task_claim", about, **envelope).payload:
                bus.set_status("working", task)
                time.sleep(0.3)
                bus.set_status("blocked", task)
                if bus.request("review_request", about, **envelope).payload:
                    bus.publish("task_done", about, **envelope)
                bus.set_status("idle")

    bus.consume(on_message)


def orchestrate(ledger):
    bus, states, tokens, killed = ledger.bus, {}, {}, []

    def move(task, state, by):
        states[task] = state
        print(f"{task:7}{state:10}{by}")

    def assign(task):
        move(task, "assigned", "")
        bus.publish("task_assign", task, correlation_id=op.operation_id)

    def on_message(message):
        if message.to is None or message.correlation_id != op.operation_id:
            return
        task, token, worker = message.payload["task"], message.payload["token"], message.sender
        if message.type == "task_claim":
            bus.reply(message, wanted := states[task] == "assigned")
            if wanted:
                tokens[task] = token
                move(task, "working", worker)
        elif token != tokens[task]:
            return
        elif message.type == "review_request" and not killed:
            killed.append(worker)
            workers[worker].kill(signal.SIGKILL)
            op.sync([workers[worker]])
            print(f"killed {worker}")
            assign(task)
        elif message.type == "review_request":
            move(task, "in review", worker)
            move(task, "approved", worker)
            bus.reply(message, True)
        elif message.type == "task_done":
            move(task, "completed", worker)

    with ledger.create_operation("orchestrator", timeout="2m") as op:
        workers = {
            name: op.exec_stdio_worker([sys.executable, __file__, name], description=name) for name in WORKERS
        }
        for task in TASKS:
            assign(task)
        while set(states.values()) != {"completed"} and op.state == "running":
            bus.consume(on_message, limit=1, idle_timeout=1)


if __name__ == "__main__":
    name = sys.argv[1] if sys.argv[1:] else "orchestrator"
    with Ledger.connect(participant_id=name) as ledger:
        (orchestrate if name == "orchestrator" else work)(ledger)
