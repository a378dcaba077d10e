"""Structured concurrency across processes.

Only the names in `__all__` are public. They load on first use, so that the command line starts fast.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .supervisor import (
        CallCleanupInfo,
        CallEndedInfo,
        CallInfo,
        CallStartedInfo,
        CallSupervisorCallback,
        CrashedCallInfo,
        Supervisor,
    )

__version__ = "0.1.0"

__all__ = [
    "CallCleanupInfo",
    "CallEndedInfo",
    "CallInfo",
    "CallStartedInfo",
    "CallSupervisorCallback",
    "CrashedCallInfo",
    "Supervisor",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in __all__:
            from . import supervisor

            return getattr(supervisor, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
