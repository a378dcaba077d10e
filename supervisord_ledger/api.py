"""The public names. Import them from the package itself."""

from .library.asynchronous import AsyncCall, AsyncLedger, AsyncOperation, AsyncSpawnedCall
from .library.blocking import Call, Ledger, Operation, SpawnedCall, init_supervisor_ledger
from .library.bus import Agent, Message, Published
from .library.messaging import AsyncBus, AsyncLease, Bus, Lease
from .library.results import CallLedgerCallback, HeartbeatResult, OperationFailedInfo, SyncResult
from .protocol.errors import (
    CallFailed,
    CallNotFound,
    Conflict,
    DaemonUnavailable,
    Duplicate,
    InvalidParams,
    LeaseLost,
    LedgerError,
    LimitExceeded,
    OperationFailed,
    OperationNotFound,
    Refused,
    StorageFailed,
)
from .supervisor import (
    CallCleanupInfo,
    CallEndedInfo,
    CallInfo,
    CallStartedInfo,
    CallSupervisorCallback,
    CrashedCallInfo,
    Supervisor,
)

__all__ = [
    "Agent",
    "AsyncBus",
    "AsyncCall",
    "AsyncLease",
    "AsyncLedger",
    "AsyncOperation",
    "AsyncSpawnedCall",
    "Bus",
    "Call",
    "CallCleanupInfo",
    "CallEndedInfo",
    "CallFailed",
    "CallInfo",
    "CallLedgerCallback",
    "CallNotFound",
    "CallStartedInfo",
    "CallSupervisorCallback",
    "Conflict",
    "CrashedCallInfo",
    "DaemonUnavailable",
    "Duplicate",
    "HeartbeatResult",
    "InvalidParams",
    "Lease",
    "LeaseLost",
    "Ledger",
    "LedgerError",
    "LimitExceeded",
    "Message",
    "Operation",
    "OperationFailed",
    "OperationFailedInfo",
    "OperationNotFound",
    "Published",
    "Refused",
    "SpawnedCall",
    "StorageFailed",
    "Supervisor",
    "SyncResult",
    "init_supervisor_ledger",
]
