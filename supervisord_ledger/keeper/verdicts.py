"""Why a job ends, what `run` exits with, and the one line it prints."""

import os
import signal
from typing import NamedTuple

from ..processes.ending import Ended
from ..protocol import statuses
from ..protocol.durations import format_duration
from ..protocol.framing import Json
from ..protocol.text import count

# A command that dies of any other signal has crashed.
_ORDERLY_SIGNALS = (signal.SIGPIPE, signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_MOST_NAMED = 5


class Verdict(NamedTuple):
    cause: str
    reason: str
    status: int
    signal: int | None = None  # the front dies of this, so that its parent sees what it would have
    by_command: bool = False  # else `run` is what stops the job, and says so
    by_daemon: bool = False
    witnessed: bool = True  # else a daemon that hears nothing of it comes to the same verdict


def _name(number: int) -> str:
    return signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"


def exit_of(status: int) -> tuple[int, int | None]:
    """A wait status as an exit status and a signal."""
    if os.WIFSIGNALED(status):
        return statuses.SIGNAL_BASE + os.WTERMSIG(status), os.WTERMSIG(status)
    return os.WEXITSTATUS(status), None


def of_command(wait_status: int, *, interrupted: bool, owns_operation: bool) -> Verdict:
    status, number = exit_of(wait_status)
    if interrupted and status == statuses.ABORTED:
        cause, reason = "aborted" if owns_operation else "failed", "it was interrupted with Ctrl-C"
    elif number is None:
        cause, reason = "failed" if status else "ended", f"its command exited with status {status}"
    else:
        cause, reason = (
            "failed" if number in _ORDERLY_SIGNALS else "crashed",
            f"its command died of {_name(number)}",
        )
    return Verdict(cause, reason, status, number, by_command=True)


def of_signal(number: int) -> Verdict:
    return Verdict("failed", f"stopped by {_name(number)}", statuses.SIGNAL_BASE + number, number)


def of_timeout(timeout: float) -> Verdict:
    return Verdict("timeout", f"timed out after {format_duration(timeout)}", statuses.TIMED_OUT)


def of_crash(reason: str) -> Verdict:
    return Verdict("crashed", reason, statuses.STOPPED, witnessed=False)


def of_daemon(ending: Json) -> Verdict:
    return Verdict(
        ending["cause"], ending["reason"], ending["exitStatus"] or statuses.STOPPED, by_daemon=True
    )


def last_words(
    verdict: Verdict, ended: Ended, blocked_by: list[int], undeleted: list[tuple[str, str]]
) -> str:
    """Empty unless something was stopped, or could not be."""
    clauses = [] if verdict.by_command else [verdict.reason]
    if ended.killed:
        names = [f"{name} ({pid})" for pid, name in ended.killed[:_MOST_NAMED]]
        listed = ", ".join(names + ["…"] * (len(ended.killed) > _MOST_NAMED))
        how_many = count(len(ended.killed), "process", "processes")
        if not verdict.by_command:
            clauses.append(f"ended {how_many}: {listed}")
        elif verdict.cause == "ended":
            clauses.append(f"ended {how_many} that the command left running: {listed} (see --keep-leftovers)")
        else:
            clauses.append(f"ended {how_many} left running when {verdict.reason}: {listed}")
    if blocked_by:
        clauses.append(
            f"could not end pid {', '.join(map(str, blocked_by))}, so keys and temporary files stay held"
            " until it exits or `ledger-supervisor kill --force`"
        )
    clauses += [f"could not delete {path} ({error})" for path, error in undeleted[:_MOST_NAMED]]
    return "; ".join(clauses)
