"""The public names. Import them from the package itself."""

from .library.asynchronous import AsyncCall, AsyncLedger, AsyncOperation, AsyncSpawnedCall
from .library.blocking import Call, Ledger, Operation, SpawnedCall, init_supervisor_ledger
from .library.results import CallLedgerCallback, HeartbeatResult, OperationFailedInfo, SyncResult
from .protocol.errors import (
    CallFailed,
    CallNotFound,
    Conflict,
    DaemonUnavailable,
    Duplicate,
    InvalidParams,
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
    "AsyncCall",
    "AsyncLedger",
    "AsyncOperation",
    "AsyncSpawnedCall",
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
    "Ledger",
    "LedgerError",
    "LimitExceeded",
    "Operation",
    "OperationFailed",
    "OperationFailedInfo",
    "OperationNotFound",
    "Refused",
    "SpawnedCall",
    "StorageFailed",
    "Supervisor",
    "SyncResult",
    "init_supervisor_ledger",
]
