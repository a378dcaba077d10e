"""What the transitions report. The daemon turns these into writes, messages, tasks and log entries."""

from dataclasses import dataclass

from .model import Call, Operation, Owner, Resource


@dataclass(slots=True)
class OperationCreated:
    operation: Operation


@dataclass(slots=True)
class ParticipantJoined:
    operation: Operation
    owner: Owner


@dataclass(slots=True)
class OperationEnding:
    operation: Operation


@dataclass(slots=True)
class OperationEnded:
    operation: Operation


@dataclass(slots=True)
class PartDone:
    """Nothing of a shared operation is left on this host. It ends through `conclude`."""

    operation: Operation


@dataclass(slots=True)
class CallStarted:
    call: Call


@dataclass(slots=True)
class CallsMarked:
    """These calls, children first, now need the cleanup steps; each must come back through `remove`."""

    calls: list[Call]


@dataclass(slots=True)
class CallRemoved:
    call: Call


@dataclass(slots=True)
class Changed:
    """A record must be stored again."""

    record: Operation | Call | Resource


@dataclass(slots=True)
class ResourceDropped:
    resource: Resource


@dataclass(slots=True)
class KeyReleased:
    uid: int
    key: str


Event = (
    OperationCreated
    | ParticipantJoined
    | OperationEnding
    | OperationEnded
    | PartDone
    | CallStarted
    | CallsMarked
    | CallRemoved
    | Changed
    | ResourceDropped
    | KeyReleased
)
