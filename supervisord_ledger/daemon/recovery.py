"""At start-up: adopt what still lives, clean up what does not, and finish interrupted cleanups."""

import time

import trio

from ..ledger.model import Call, Resource
from ..processes import table
from ..protocol.text import count
from . import waits
from .parts import Daemon

# A job may have finished in time while we were away. Its client reconnects well within this, and says so.
_TIME_TO_REPORT = 1.5
# So that the first request does not meet the keys and paths of work that is already dead.
_HEAD_START = 1.0
# Clients without a supervisor end their work within this time, with room for long graces.
_LONGEST_UNSUPERVISED = 3600.0


async def recover(daemon: Daemon) -> None:
    core, book, stored = daemon.core, daemon.book, daemon.store.take_stored()
    book.restore(stored.operations, stored.calls, stored.last_call_number)
    leftovers: dict[tuple[str, str], list[Resource]] = {}
    for resource in stored.resources:
        book.resources.restore(resource)
        if resource.error:
            leftovers.setdefault((resource.operation_id, resource.call_id), []).append(resource)
    sessions = [daemon.sessions.expect(owner) for owner in book.owners()]
    calls = list(book.calls.values())
    for call in calls:
        daemon.hooks.start(call)
        _date_resources(daemon, call, stored.last_heartbeat)
    core.publish()

    operations = [tree.operation for tree in book.trees.values()]
    for session in sessions:
        process = session.owner.process
        if waits.is_alive(process):
            core.nursery.start_soon(daemon.sessions.await_return, session)
        elif process.boot == table.boot_id():
            daemon.sessions.lose(session, "died while the supervisor was down")
        else:
            daemon.sessions.lose(session, "was lost in a reboot")

    soonest = trio.current_time() + _TIME_TO_REPORT
    for operation in operations:
        daemon.heartbeats.watch_operation(operation, soonest)
    for call in calls:
        daemon.heartbeats.watch(call, soonest)
        daemon.census.watch(call)
    for resources in leftovers.values():
        daemon.temporaries.retry(resources)

    if operations:
        dead = [operation for operation in operations if operation.ending]
        adopted = count(len(operations) - len(dead), "running operation")
        core.log.info("SUPERVISOR_RECOVERED", message=f"Adopted {adopted}; cleaning up {len(dead)} more.")
        awaited = {each.operation_id for s in daemon.sessions for each in book.operations_of(s.owner)}
        with trio.move_on_after(_HEAD_START):
            for operation in dead:
                if operation.operation_id not in awaited:
                    await daemon.cleanup.settled(operation)


def _date_resources(daemon: Daemon, call: Call, last_heartbeat: float | None) -> None:
    """The user may have put something else at a dead call's path since. That must be spared."""
    resources = daemon.book.resources.of_call(call)
    if not resources or last_heartbeat is None or waits.is_alive(call.owner.process):
        return
    over_by = last_heartbeat + daemon.core.timing.client_patience + _LONGEST_UNSUPERVISED
    booted_at = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
    if call.owner.process.boot != table.boot_id() and last_heartbeat < booted_at:
        over_by = min(over_by, booted_at)
    for resource in resources:
        resource.place = resource.place._replace(made_before=resource.place.made_before or over_by)
