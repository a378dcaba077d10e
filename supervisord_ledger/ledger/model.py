"""The records of the ledger. They are stored as they stand here: a field may be added, with a default."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from ..protocol.records import Place, ProcessId, Rights


class Moment(NamedTuple):
    monotonic: float  # for deadlines
    wall: float  # for display


class OperationState(StrEnum):
    RUNNING = "running"
    CLEANUP = "cleanup"
    FAILED = "failed"
    COMPLETED = "completed"


class FrameState(StrEnum):
    ACTIVE = "active"
    CRASHED = "crashed"
    CLEANING_UP = "cleaningUp"
    CLEANED_UP = "cleanedUp"


class Cause(StrEnum):
    ENDED = "ended"
    FAILED = "failed"
    TIMEOUT = "timeout"
    CRASHED = "crashed"
    HUNG = "hung"
    ABORTED = "aborted"


class Outcome(StrEnum):
    ENDED = "ended"
    FAILED = "failed"
    CRASHED = "crashed"
    CLEANED_UP = "cleanedUp"


@dataclass(frozen=True, slots=True)
class Owner:
    """One connection of one participant. It stays the same when the connection is resumed."""

    participant_id: str
    token: str
    process: ProcessId
    rights: Rights


@dataclass(frozen=True, slots=True)
class Ending:
    """Why something ends. All that one event takes down shares one of these."""

    cause: Cause
    reason: str
    at: float
    origin: str | None = None  # the call it happened to; None if it happened to the operation
    exit_status: int | None = None


@dataclass(slots=True)
class Join:
    owner: Owner
    session_id: int
    count: int = 0  # starting a call takes part without joining
    left: bool = False
    serial: int | None = None


@dataclass(slots=True, eq=False, kw_only=True)
class Operation:
    operation_id: str
    initiator: Owner
    started_at: float
    serial: int | None = None
    description: str | None = None
    key: str | None = None
    timeout: float | None = None
    deadline: float | None = None
    output_path: str | None = None
    joins: dict[str, Join] = field(default_factory=dict)
    last_session_id: int = 0
    last_heartbeat: float = 0
    ended_calls: int = 0
    log_lines: int = 0
    log_bytes: int = 0
    log_lines_dropped: int = 0  # since the last line that was kept
    ending: Ending | None = None
    exit_status: int | None = None
    forced: bool = False
    shared: bool = False  # other hosts have parts in it, so it ends when the cluster says
    home: str | None = None  # the host where it began, unless that is this one
    blocked_elsewhere: tuple[int, ...] | None = (
        None  # the pids that other hosts wait for; None while they work
    )
    removed_at: float | None = None

    @property
    def uid(self) -> int:
        return self.initiator.rights.uid

    @property
    def aborted(self) -> bool:
        return self.ending is not None and self.ending.cause is Cause.ABORTED

    @property
    def state(self) -> OperationState:
        if self.ending is None:
            return OperationState.RUNNING
        if self.removed_at is None:
            return OperationState.CLEANUP
        return OperationState.COMPLETED if self.ending.cause is Cause.ENDED else OperationState.FAILED


@dataclass(slots=True, eq=False, kw_only=True)
class Call:
    number: int = 0  # given by the ledger; rises with each call
    operation_id: str
    call_id: str
    parent_id: str | None = None
    parent_is_far: bool = False  # on another host
    owner: Owner
    serial: int | None = None
    started_at: float
    description: str | None = None
    fail_on_crash: bool = True
    ends_operation: bool = False
    key: str | None = None
    timeout: float | None = None
    deadline: float | None = None
    stale_after: float | None = None
    grace: float | None = None
    spawned: bool = False
    join_within: float | None = None  # until a process attached to it has joined
    handle: str | None = None
    own_supervisor: bool = False

    leases: tuple[str, ...] = ()  # the tasks whose leases it holds, or has asked for
    status: str | None = None
    progress: float | None = None
    version: int = 1
    last_update: tuple[str, int] | None = None
    last_heartbeat: float = 0

    keeper: bool = False  # its owner is one, and ends its processes when told
    front: ProcessId | None = None
    keep_leftovers: bool = False
    attached: tuple[ProcessId, ...] = ()  # for a keeper, the first is its command
    seen: tuple[ProcessId, ...] = ()

    state: FrameState = FrameState.ACTIVE
    ending: Ending | None = None
    outcome: Outcome | None = None
    needs_cleanup: bool = False  # False only if its own client ended it and has nothing left to do
    result: Any = None
    error: str | None = None
    exit_status: int | None = None
    unanswered: bool = False
    killed: tuple[tuple[int, str], ...] = ()
    deleted: tuple[str, ...] = ()
    undeleted: tuple[tuple[str, str], ...] = ()
    blocked_by: tuple[ProcessId, ...] = ()
    removed_at: float | None = None

    @property
    def label(self) -> str:
        return f'"{self.description}"' if self.description else self.call_id

    @property
    def process(self) -> ProcessId:
        """The process a user would call its own."""
        return self.attached[0] if self.attached else self.owner.process


@dataclass(slots=True, eq=False, kw_only=True)
class Resource:
    number: int = 0
    operation_id: str
    call_id: str
    rights: Rights
    place: Place
    error: str | None = None  # set once its call is over and a deletion has failed
