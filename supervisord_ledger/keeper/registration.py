"""Entering a job in the ledger: its operation, its call and its temporary paths."""

import contextlib
import os
from collections.abc import Callable

from ..protocol import paths, statuses
from ..protocol.errors import (
    CallNotFound,
    Duplicate,
    LedgerError,
    OperationFailed,
    OperationNotFound,
    Refused,
)
from ..protocol.framing import Json
from ..protocol.text import shorten, well_formed
from .job import Job, describe_command

Ask = Callable[[str, Json], Json]

_LONGEST_NAME = 4096


def status_for(error: LedgerError) -> int:
    if isinstance(error, Duplicate):
        return statuses.KEY_HELD
    if isinstance(error, OperationFailed) and error.data.get("cause") != "ended":
        return statuses.STOPPED
    return statuses.OUR_ERROR


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else seconds * 1000


def _description(job: Job) -> str:
    if job.name is not None:
        return shorten(well_formed(job.name), _LONGEST_NAME)
    return describe_command(job.command)


class Registration:
    def __init__(self, job: Job, ask: Ask, tell: Callable[[str, Json], None]) -> None:
        self._job = job
        self._ask = ask
        self._tell = tell
        self.call_id = f"run_{os.getpid()}_{os.urandom(3).hex()}"
        self.operation_id: str | None = None
        self.owns_operation = False
        self.started = False
        self._keying = {"key": job.key and well_formed(job.key), "queue": job.queue}

    @property
    def address(self) -> Json:
        return {"operationId": self.operation_id, "callId": self.call_id}

    def start(self, front_pid: int, command_pid: int) -> None:
        pids = {"frontPid": front_pid, "commandPid": command_pid}
        job = self._job
        enclosing = None if job.detach else os.environ.get(paths.OPERATION_VARIABLE)
        parent = os.environ.get(paths.CALL_VARIABLE) or None
        if job.op_id:
            chosen = self._ask("operation.find", {"id": well_formed(job.op_id)})["operationId"]
            with contextlib.suppress(CallNotFound):
                return self._join(chosen, parent if chosen == enclosing else None, pids)
            return self._join(chosen, None, pids)
        if enclosing:
            try:
                return self._join(well_formed(enclosing), parent and well_formed(parent), pids)
            except (OperationNotFound, CallNotFound):
                pass  # the ids are from work that is long over
            except OperationFailed as error:
                if not error.data.get("over"):
                    raise
        return self._create(pids)

    def register_paths(self) -> list[list[object]]:
        """Their places, for deleting them without the daemon."""
        wanted = [
            *((path, "dir") for path in self._job.temp_dir),
            *((path, "file") for path in self._job.temp),
        ]
        return [
            self._ask("resource.register", self.address | {"path": paths.absolute(path), "type": kind})[
                "place"
            ]
            for path, kind in wanted
        ]

    def withdraw(self, why: str, status: int) -> None:
        """The command never ran. Without this, our exit would count as a crash."""
        failure = self.address | {"error": well_formed(why), "exitStatus": status}
        with contextlib.suppress(LedgerError):
            if self.started:
                self._ask("call.fail", failure)
            elif self.owns_operation:
                self._ask("operation.fail", {"operationId": self.operation_id, "error": well_formed(why)})
            elif self.operation_id:
                # The start may have had its effect and only wait for the disk, as this answer would.
                self._tell("call.fail", failure)

    def _create(self, pids: Json) -> None:
        params = {"description": _description(self._job), "outputPath": self._job.output_path, **self._keying}
        self.operation_id = self._ask("operation.create", params)["operationId"]
        self.owns_operation = True
        self._start_call({"endsOperation": True}, pids)

    def _join(self, operation_id: str, parent: str | None, pids: Json) -> None:
        self.operation_id = operation_id
        self._start_call({"parentCallId": parent, **self._keying}, pids)

    def _start_call(self, params: Json, pids: Json) -> None:
        job = self._job
        params |= self.address | {
            "description": _description(job),
            "failOnCrash": not job.contain,
            "timeoutMs": _milliseconds(job.timeout),
            "graceMs": _milliseconds(job.grace),
            "staleAfterMs": _milliseconds(job.stale_after),
        }
        keeper = {"keepLeftovers": job.keep_leftovers}
        try:
            self._ask("call.start", params | {"keeper": keeper | pids})
        except Refused as error:
            if not error.data.get("pidNamespace"):
                raise
            # In a container the daemon cannot know our processes; the keeper ends them all the same.
            self._ask("call.start", params | {"keeper": keeper})
        self.started = True
