"""One live operation's calls, as a tree."""

from collections.abc import Collection, Iterable

from .model import Call, Operation


def _parent_here(call: Call) -> str | None:
    return None if call.parent_is_far else call.parent_id


class CallTree:
    __slots__ = ("_children", "calls", "operation")

    def __init__(self, operation: Operation) -> None:
        self.operation = operation
        self.calls: dict[str, Call] = {}
        self._children: dict[str | None, dict[str, Call]] = {}

    def add(self, call: Call) -> None:
        self.calls[call.call_id] = call
        self._children.setdefault(_parent_here(call), {})[call.call_id] = call

    def remove(self, call: Call) -> None:
        del self.calls[call.call_id]
        siblings = self._children[_parent_here(call)]
        del siblings[call.call_id]
        if not siblings:
            del self._children[_parent_here(call)]

    def children(self, call: Call | None) -> Collection[Call]:
        """The calls right below `call`, or the top ones for None."""
        return self._children.get(call.call_id if call else None, {}).values()

    def parent(self, call: Call) -> Call | None:
        return self.calls.get(_parent_here(call) or "")

    def descends_from(self, call: Call | None, ancestor: Call) -> bool:
        while call is not None and call is not ancestor:
            call = self.parent(call)
        return call is not None

    def is_under_key(self, call: Call) -> bool:
        """A key or a lease stands for this call's work: its own, an ancestor's or the operation's."""
        holder: Call | None = call
        while holder and holder.key is None and not holder.leases:
            holder = self.parent(holder)
        return holder is not None or self.operation.key is not None

    def active_below(self, tops: Iterable[Call]) -> list[Call]:
        """The active calls among `tops` and below them, each after its children."""
        found: dict[int, Call] = {}
        waiting = list(tops)
        while waiting:
            call = waiting.pop()
            # Nothing is active below a call that is not.
            if call.ending is None and call.number not in found:
                found[call.number] = call
                waiting += self.children(call)
        return [found[number] for number in sorted(found, reverse=True)]
