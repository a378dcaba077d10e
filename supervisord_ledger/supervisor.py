"""The `Supervisor` interface: hooks that see every call start and end."""

import os
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any


@dataclass(frozen=True)
class CallSupervisorCallback:
    """Reaches the call's own process. In an `async def` hook, await both; in a `def` hook, they block."""

    health_check: Callable[[], Any]
    cleanup: Callable[[], Any]


@dataclass(frozen=True, kw_only=True)
class CallInfo:
    call_id: str
    operation_id: str
    participant_id: str
    description: str | None
    uid: int
    started_at: datetime
    supervisor_callback: CallSupervisorCallback


@dataclass(frozen=True, kw_only=True)
class CallStartedInfo(CallInfo):
    """For `on_call_started`, which makes the handle."""


@dataclass(frozen=True, kw_only=True)
class CallEndedInfo(CallInfo):
    """For `on_call_ended`. `outcome` is "ended", "failed" or "cleanedUp"."""

    supervisor_handle: str
    ended_at: datetime
    outcome: str

    @property
    def duration(self) -> timedelta:
        return self.ended_at - self.started_at


@dataclass(frozen=True, kw_only=True)
class CallCleanupInfo(CallInfo):
    """For `on_call_cleanup`. `frame_state` is "crashed" for the call that crashed, else "cleaningUp"."""

    supervisor_handle: str
    frame_state: str
    is_crash_cleanup: bool


@dataclass(frozen=True, kw_only=True)
class CrashedCallInfo(CallInfo):
    """For `on_call_crashed`. The crash may be another call's; `crash_reason` says whose."""

    supervisor_handle: str
    detected_at: datetime
    crash_reason: str

    @property
    def uptime(self) -> timedelta:
        return self.detected_at - self.started_at


def last_hooks(
    known: dict[str, Any], outcome: str, at: datetime, cleaned_up: bool, crash_reason: str | None
) -> Iterator[tuple[str, CallInfo]]:
    """The names and arguments of an ended call's hooks, in order. `known` holds the fields they all have."""
    if cleaned_up:
        state = "crashed" if outcome == "crashed" else "cleaningUp"
        yield (
            "on_call_cleanup",
            CallCleanupInfo(**known, frame_state=state, is_crash_cleanup=bool(crash_reason)),
        )
    if crash_reason:
        yield "on_call_crashed", CrashedCallInfo(**known, detected_at=at, crash_reason=crash_reason)
    else:
        yield "on_call_ended", CallEndedInfo(**known, ended_at=at, outcome=outcome)


def new_handle() -> str:
    return os.urandom(16).hex()


class Supervisor:
    """Override the hooks you need, each with `async def` (run under Trio) or `def` (run on a thread).

    This class itself is the built-in supervisor.
    """

    supervisor_id: str = "ledger-supervisor"

    def on_call_started(self, info: CallStartedInfo) -> str | Awaitable[str]:
        """Return the call's handle."""
        return new_handle()

    def on_call_ended(self, info: CallEndedInfo) -> Awaitable[None] | None:
        """The last hook of a call that no crash ended."""
        return _NOTHING

    def on_call_cleanup(self, info: CallCleanupInfo) -> Awaitable[None] | None:
        """Comes just before the last hook of a call that was cleaned up."""
        return _NOTHING

    def on_call_crashed(self, info: CrashedCallInfo) -> Awaitable[None] | None:
        """The last hook of a call that a crash ended, its own or another's."""
        return _NOTHING


class _Nothing:
    """Lets an override call `super()` with or without `await`."""

    def __await__(self) -> Any:
        return iter(())


_NOTHING = _Nothing()
