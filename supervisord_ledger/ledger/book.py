"""The live operations and every transition on them.

A transition either raises and changes nothing, or changes the records and appends to `events`.
Every ending, whatever its cause, goes through `_mark` and then `remove`.
"""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..protocol.errors import CallNotFound, Conflict, Duplicate, LimitExceeded, OperationFailed, Refused
from ..protocol.records import ProcessId
from . import events, rules
from .keys import Keys
from .model import Call, Cause, Ending, FrameState, Join, Operation, Outcome, Owner
from .resources import Resources
from .tree import CallTree
from .usage import Limits, Usage

# What ended lately stays at hand, so that a repeated or late request needs no read from the store.
RECENT_OPERATIONS = 1024
RECENT_CALLS = 4096
MAX_ATTACHED = 1024


def over(record: Operation | Call) -> OperationFailed:
    """The error for work that comes too late."""
    assert record.ending is not None
    return too_late(record.operation_id, record.ending, over=record.removed_at is not None)


def too_late(operation_id: str, ending: Ending, *, over: bool) -> OperationFailed:
    return OperationFailed(
        f"too late: {ending.reason}",
        operationId=operation_id,
        over=over,
        cause=ending.cause,
        reason=ending.reason,
        originCallId=ending.origin,
    )


class Book:
    def __init__(self, limits: Limits | None = None) -> None:
        self.events: list[events.Event] = []
        self.usage = Usage(limits or Limits())
        self.keys = Keys(self.events)
        self.resources = Resources(self.events, self.usage)
        self.trees: dict[str, CallTree] = {}
        self.calls: dict[int, Call] = {}
        self.last_call_number = 0
        self._calls_of: dict[Owner, dict[int, Call]] = {}
        self._operations_of: dict[Owner, dict[str, Operation]] = {}
        self._recent_operations: OrderedDict[str, Operation] = OrderedDict()
        self._recent_calls: OrderedDict[tuple[str, str], Call] = OrderedDict()

    # Looking up

    def operation(self, operation_id: str) -> Operation | None:
        """A live operation, or one that ended lately."""
        tree = self.trees.get(operation_id)
        return tree.operation if tree else self._recent_operations.get(operation_id)

    def call(self, operation_id: str, call_id: str) -> Call | None:
        """A live call, or one that ended lately."""
        tree = self.trees.get(operation_id)
        return (tree and tree.calls.get(call_id)) or self._recent_calls.get((operation_id, call_id))

    def recent_operations(self) -> list[Operation]:
        return list(self._recent_operations.values())

    def calls_of(self, owner: Owner) -> list[Call]:
        return list(self._calls_of.get(owner, {}).values())

    def operations_of(self, owner: Owner) -> list[Operation]:
        """The live operations that `owner` created, joined or started a call in."""
        return list(self._operations_of.get(owner, {}).values())

    def owners(self) -> list[Owner]:
        return list(self._operations_of)

    def check_active(self, call: Call) -> None:
        if call.ending is None:
            return
        if not rules.was_cleaned_up(call):
            raise CallNotFound(f"call {call.call_id} has ended", reason=call.ending.reason)
        raise over(call)

    # Operations

    def create(self, operation: Operation) -> Join:
        self.usage.check(operation)
        self.keys.take(operation)
        self._index_operation(operation)
        self.events.append(events.OperationCreated(operation))
        join = self._take_part(operation, operation.initiator)
        join.count = 1
        return join

    def adopt(self, operation: Operation) -> None:
        """Take a part in another host's operation."""
        self._index_operation(operation)
        self.events.append(events.Changed(operation))

    def conclude(self, operation: Operation, verdict: Ending | None, at: float) -> None:
        """End a shared operation whose part here is done. `verdict` is the cluster's, which may not be ours."""
        tree = self.trees.get(operation.operation_id)
        if tree and operation.ending and not tree.calls:
            if verdict:
                operation.ending, operation.exit_status = verdict, rules.exit_status(verdict)
            self._end(operation, at)

    def join(self, operation: Operation, owner: Owner, serial: int | None) -> Join:
        self._check_running(operation)
        join = self._take_part(operation, owner)
        if not _is_repeat(serial, join.serial):
            join.count += 1
            join.serial = serial
            self.events.append(events.ParticipantJoined(operation, owner))
        return join

    def leave(self, operation: Operation, owner: Owner, serial: int | None, cancel: Ending | None) -> int:
        """Returns the joins left. The last leave needs `cancel` if the owner still has active calls."""
        join = operation.joins.get(_join_key(owner))
        if operation.ending or (join and _is_repeat(serial, join.serial)):
            return join.count if join else 0
        if join is None or not join.count:
            raise Refused(f"this connection has not joined operation {operation.operation_id}")
        if join.count == 1 and (active := self._active_calls(owner).get(operation.operation_id)):
            if cancel is None:
                raise Refused(
                    f"call {active[0].call_id} is still active; end it, or leave with cancelPendingCalls"
                )
            self._mark(self.trees[operation.operation_id], cancel, tops=active)
        join.count -= 1
        join.left = not join.count
        join.serial = serial
        self.events.append(events.Changed(operation))
        return join.count

    def end_operation(self, operation: Operation, ending: Ending) -> None:
        """The first ending stands."""
        if operation.ending is None:
            self._mark(self.trees[operation.operation_id], ending, whole=True)

    def force(self, operation: Operation) -> None:
        if operation.removed_at is None:
            operation.forced = True
            self.events.append(events.Changed(operation))

    def lose(self, owner: Owner, what: str, at: float) -> None:
        """The owner's process or connection is gone; `what` says how."""
        active = self._active_calls(owner)
        for operation in self.operations_of(owner):
            tree = self.trees[operation.operation_id]
            calls = active.get(operation.operation_id, [])
            initiated = operation.initiator == owner and operation.ending is None
            if calls:
                first = next((call for call in calls if rules.ends_operation(call, Cause.CRASHED)), calls[0])
                ending = Ending(Cause.CRASHED, f"call {first.label} crashed: {what}", at, first.call_id)
                whole = initiated or rules.ends_operation(first, Cause.CRASHED)
                self._mark(tree, ending, origins=calls, whole=whole)
            elif initiated:
                self._mark(tree, Ending(Cause.CRASHED, f"the initiator is gone: {what}", at), whole=True)
            if operation.removed_at is None:
                self._forget_part(operation, owner)
                del operation.joins[_join_key(owner)]
                self.events.append(events.Changed(operation))

    # Calls

    def start(self, operation: Operation, call: Call) -> None:
        self._check_running(operation)
        if self.call(call.operation_id, call.call_id):
            raise Duplicate(f"operation {call.operation_id} already has a call {call.call_id}")
        if call.parent_id is not None and not call.parent_is_far:
            parent = self.call(call.operation_id, call.parent_id)
            if parent is None or parent.removed_at is not None:
                raise CallNotFound(f"operation {call.operation_id} has no live call {call.parent_id}")
            if parent.ending:
                raise over(parent)
        if call.ends_operation and call.owner != operation.initiator:
            raise Refused("only the initiator can start the call that ends the operation")
        self.usage.check(call)
        self.keys.take(call)
        call.number = self.last_call_number = self.last_call_number + 1
        self._take_part(operation, call.owner)
        self._index_call(call)
        self.events.append(events.CallStarted(call))

    def update(
        self, call: Call, changes: dict[str, Any], if_version: int | None, mark: tuple[str, int] | None
    ) -> None:
        """`mark` is the sender and its serial, by which a repeat is known."""
        if mark and call.last_update and mark[0] == call.last_update[0] and mark[1] <= call.last_update[1]:
            return
        self.check_active(call)
        if if_version is not None and if_version != call.version:
            raise Conflict(
                f"call {call.call_id} is at version {call.version}, not {if_version}", version=call.version
            )
        growth = sum(
            len(changes[name] or "") - len(getattr(call, name) or "")
            for name in changes.keys() & {"status", "description"}
        )
        self.usage.check_text(call.owner.rights.uid, growth)
        self.usage.remove(call)
        for name, value in changes.items():
            setattr(call, name, value)
        self.usage.add(call)
        call.version += 1
        call.last_update = mark or call.last_update
        self.events.append(events.Changed(call))

    def attach(self, call: Call, process: ProcessId) -> None:
        self.check_active(call)
        if len(call.attached) >= MAX_ATTACHED:
            raise LimitExceeded(f"call {call.call_id} already has {MAX_ATTACHED} attached processes")
        if process not in call.attached:
            call.attached += (process,)
            self.events.append(events.Changed(call))

    def stop(self, call: Call, ending: Ending, *, needs_cleanup: bool = True) -> None:
        """Something happened to this call. The first ending stands."""
        if call.ending is None:
            whole = rules.ends_operation(call, ending.cause)
            self._mark(self.trees[call.operation_id], ending, origins=[call], whole=whole)
            call.needs_cleanup = needs_cleanup

    def take_along(self, call: Call, ending: Ending) -> None:
        """Its parent on another host is ending."""
        self._mark(self.trees[call.operation_id], ending, tops=[call])

    def report(self, call: Call, ending: Ending, result: Any, error: str | None, needs_cleanup: bool) -> None:
        """A client says how the call went. Raises if the ledger already holds another verdict."""
        outcome = rules.RULES[ending.cause].outcome
        if call.ending is None:
            self.stop(call, ending, needs_cleanup=needs_cleanup)
        elif call.ending.origin == call.call_id and call.ending.cause is ending.cause:
            return
        elif self._only_outran_by_parent(call) and outcome in (Outcome.ENDED, Outcome.FAILED):
            call.ending, call.outcome, call.exit_status = ending, outcome, rules.exit_status(ending)
        else:
            self.check_active(call)
        call.result, call.error = result, error
        self.events.append(events.Changed(call))

    def remove(self, call: Call, at: float) -> None:
        """The call's cleanup is done, and its children are gone."""
        tree = self.trees[call.operation_id]
        assert call.ending is not None and not tree.children(call)
        tree.remove(call)
        del self.calls[call.number]
        _discard(self._calls_of, call.owner, call.number)
        self.usage.remove(call)
        self.keys.release(call)
        call.state, call.removed_at, call.seen = FrameState.CLEANED_UP, at, ()
        tree.operation.ended_calls += 1
        tree.operation.last_heartbeat = max(tree.operation.last_heartbeat, call.last_heartbeat)
        self._remember_call(call)
        self.events.append(events.CallRemoved(call))
        self._end_if_empty(tree, at)

    def restore(self, operations: Iterable[Operation], calls: Iterable[Call], last_call_number: int) -> None:
        """Take stored records back, oldest first. Reports the cleanups that were under way."""
        self.last_call_number = last_call_number
        for operation in operations:
            if operation.removed_at is not None:
                self._remember_operation(operation)
                continue
            self.keys.take(operation)
            self._index_operation(operation)
            for join in operation.joins.values():
                self._operations_of.setdefault(join.owner, {})[operation.operation_id] = operation
        for call in calls:
            if call.removed_at is None:
                self.keys.take(call)
                self._index_call(call)
            else:
                self._remember_call(call)
        for tree in self.trees.values():
            if marked := [call for call in reversed(tree.calls.values()) if call.ending]:
                self.events.append(events.CallsMarked(marked))

    def forget_history(self, uid: int, until: float) -> None:
        for operation in list(self._recent_operations.values()):
            if operation.uid == uid and (operation.removed_at or 0) <= until:
                del self._recent_operations[operation.operation_id]

    # The one way to end

    def _mark(
        self,
        tree: CallTree,
        ending: Ending,
        *,
        origins: Iterable[Call] = (),
        tops: Iterable[Call] = (),
        whole: bool = False,
    ) -> None:
        """`origins` are the calls it happened to; those below them or `tops`, or all, are taken along."""
        struck = {call.number: call for call in origins}
        calls = tree.active_below(tree.children(None) if whole else [*struck.values(), *tops])
        rule = rules.RULES[ending.cause]
        for call in calls:
            call.needs_cleanup = True
            if call.number in struck:
                call.ending = (
                    ending if ending.origin == call.call_id else replace(ending, origin=call.call_id)
                )
                call.state, call.outcome = rule.state, rule.outcome
                call.exit_status = rules.exit_status(ending)
            else:
                call.ending, call.state, call.outcome = ending, FrameState.CLEANING_UP, Outcome.CLEANED_UP
                call.exit_status = rules.bystander_status(ending)
        if whole:
            tree.operation.ending = ending
            # As the `run` that created it would exit.
            own = not struck or any(call.ends_operation for call in struck.values())
            tree.operation.exit_status = rules.exit_status(ending) if own else rules.bystander_status(ending)
            self.events.append(events.OperationEnding(tree.operation))
        if calls:
            self.events.append(events.CallsMarked(calls))
        self._end_if_empty(tree, ending.at)

    def _end_if_empty(self, tree: CallTree, at: float) -> None:
        operation = tree.operation
        if operation.ending is None or tree.calls:
            return
        if operation.shared:
            self.events.append(events.PartDone(operation))
        else:
            self._end(operation, at)

    def _end(self, operation: Operation, at: float) -> None:
        operation.removed_at = at
        del self.trees[operation.operation_id]
        for join in operation.joins.values():
            self._forget_part(operation, join.owner)
        self.usage.remove(operation)
        self.keys.release(operation)
        self._remember_operation(operation)
        self.events.append(events.OperationEnded(operation))

    @staticmethod
    def _only_outran_by_parent(call: Call) -> bool:
        """As when parent and child both finish while the daemon is down, and the parent reports first."""
        return (
            call.removed_at is None
            and call.outcome is Outcome.CLEANED_UP
            and call.ending is not None
            and call.ending.cause in (Cause.ENDED, Cause.FAILED)
        )

    # Indexes

    def _check_running(self, operation: Operation) -> None:
        if operation.ending:
            raise over(operation)

    def _active_calls(self, owner: Owner) -> dict[str, list[Call]]:
        active: dict[str, list[Call]] = {}
        for call in self.calls_of(owner):
            if call.ending is None:
                active.setdefault(call.operation_id, []).append(call)
        return active

    def _take_part(self, operation: Operation, owner: Owner) -> Join:
        join = operation.joins.get(_join_key(owner))
        if join is None:
            operation.last_session_id += 1
            join = operation.joins[_join_key(owner)] = Join(owner, operation.last_session_id)
            self._operations_of.setdefault(owner, {})[operation.operation_id] = operation
            self.events.append(events.Changed(operation))
        join.left = False
        return join

    def _forget_part(self, operation: Operation, owner: Owner) -> None:
        _discard(self._operations_of, owner, operation.operation_id)

    def _index_operation(self, operation: Operation) -> None:
        self.trees[operation.operation_id] = CallTree(operation)
        self.usage.add(operation)

    def _index_call(self, call: Call) -> None:
        self.trees[call.operation_id].add(call)
        self.calls[call.number] = call
        self._calls_of.setdefault(call.owner, {})[call.number] = call
        self.usage.add(call)

    def _remember_operation(self, operation: Operation) -> None:
        self._recent_operations[operation.operation_id] = operation
        if len(self._recent_operations) > RECENT_OPERATIONS:
            self._recent_operations.popitem(last=False)

    def _remember_call(self, call: Call) -> None:
        # A result can be large, and only the store needs it from here on.
        self._recent_calls[call.operation_id, call.call_id] = (
            call if call.result is None else replace(call, result=None)
        )
        if len(self._recent_calls) > RECENT_CALLS:
            self._recent_calls.popitem(last=False)


def _join_key(owner: Owner) -> str:
    return f"{owner.process.pid}/{owner.token}"


def _is_repeat(serial: int | None, last: int | None) -> bool:
    return serial is not None and last is not None and serial <= last


def _discard(index: dict[Owner, dict[Any, Any]], owner: Owner, key: object) -> None:
    del index[owner][key]
    if not index[owner]:
        del index[owner]
