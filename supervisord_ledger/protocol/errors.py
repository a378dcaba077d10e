"""The errors of the protocol, as exceptions. A class's name is its `kind` on the wire."""

from typing import Any, Self


class LedgerError(Exception):
    """The base of every error this package raises. `data` holds the details the daemon sent."""

    code = -32603

    def __init__(self, message: str, **data: Any) -> None:
        super().__init__(message)
        self.data = data

    def again(self) -> Self:
        """A copy to raise, so that no two threads share one traceback."""
        return type(self)(str(self), **self.data)

    def to_wire(self) -> dict[str, Any]:
        data = {"kind": type(self).__name__, **self.data}
        return {"code": self.code, "message": str(self), "data": data}


class ParseError(LedgerError):
    """A line was not JSON."""

    code = -32700


class InvalidRequest(LedgerError):
    """A message was not JSON-RPC 2.0."""

    code = -32600


class MethodNotFound(LedgerError):
    """The other side has no such method."""

    code = -32601


class InvalidParams(LedgerError, ValueError):
    """A parameter was missing, unknown or out of range."""

    code = -32602


class OperationNotFound(LedgerError):
    """No such operation, or it is another user's."""

    code = -32001


class CallNotFound(LedgerError):
    """The operation has no such live call."""

    code = -32002


class OperationFailed(LedgerError):
    """The operation, or the call this work belongs to, is over or being cleaned up."""

    code = -32003

    @property
    def operation_id(self) -> str:
        return str(self.data["operationId"])

    @property
    def cause(self) -> str:
        """One of "ended", "failed", "timeout", "crashed", "hung" and "aborted"."""
        return str(self.data["cause"])

    @property
    def reason(self) -> str:
        return str(self.data["reason"])

    @property
    def aborted(self) -> bool:
        return self.cause == "aborted"

    @property
    def crashed(self) -> bool:
        return self.cause in ("crashed", "hung")

    @property
    def crashed_call_ids(self) -> tuple[str, ...]:
        origin = self.data.get("originCallId")
        return (origin,) if origin and self.crashed else ()


class Duplicate(LedgerError):
    """The key is held, or the call id is taken."""

    code = -32004


class Conflict(LedgerError):
    """The call is no longer at the version the update expected."""

    code = -32005


class LeaseLost(LedgerError):
    """The lease has expired, or the token is not its holder's."""

    code = -32006


class Refused(LedgerError):
    """The request is well-formed but not allowed."""

    code = -32007


class LimitExceeded(LedgerError):
    """A documented limit of size or number was reached."""

    code = -32008


class StorageFailed(LedgerError):
    """The change could not be committed."""

    code = -32009


class ClusterUnavailable(LedgerError):
    """This needs the other hosts, and their database cannot be used."""

    code = -32010


class DaemonUnavailable(LedgerError):
    """No daemon answers. Raised by clients; never sent."""


class CallFailed(LedgerError):
    """A spawned call was cancelled, or its process gave no result. Raised by the library; never sent."""

    @property
    def exit_code(self) -> int | None:
        """As `subprocess` gives it: negative for a signal."""
        return self.data.get("exitCode")


def from_wire(error: dict[str, Any]) -> LedgerError:
    data = dict(error.get("data") or {})
    name = data.pop("kind", None)
    kind = next((kind for kind in LedgerError.__subclasses__() if kind.__name__ == name), LedgerError)
    return kind(error.get("message", "unknown error"), **data)
