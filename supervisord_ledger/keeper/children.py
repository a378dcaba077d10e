"""The keeper's children: the command, and the shells of --health-cmd and --cleanup-cmd."""

import contextlib
import errno
import os
import signal
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NoReturn

from ..protocol import statuses
from .channel import Channel
from .inherited import PYTHON_IGNORES, Inherited

Environment = Mapping[bytes, bytes]


def with_variables(environment: Environment, variables: Mapping[str, str]) -> Environment:
    return {**environment, **{os.fsencode(name): os.fsencode(value) for name, value in variables.items()}}


def reap() -> Iterator[tuple[int, int]]:
    """The pid and wait status of each child that has exited, stopped or continued."""
    with contextlib.suppress(ChildProcessError):
        while (news := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
            yield news


def exist() -> bool:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def has_ended(status: int) -> bool:
    return os.WIFEXITED(status) or os.WIFSIGNALED(status)


class Command:
    """Forked first and held at a gate: it needs the front's process group, and the ledger needs its pid."""

    def __init__(self, words: Sequence[str], inherited: Inherited) -> None:
        self.status: int | None = None
        self.paused = False
        self._gate, gate = Channel.pair()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                self._gate.close()
                _wait_and_execute(words, inherited, gate)
            finally:
                os._exit(statuses.OUR_ERROR)
        gate.close()

    def release(self, variables: Mapping[str, str]) -> None:
        self._gate.send(**variables)

    def abandon(self) -> None:
        if self.status is None:
            os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)

    def why_not_started(self) -> str | None:
        """Once it has ended."""
        return next((message["error"] for message in self._gate.receive()), None)


def _wait_and_execute(words: Sequence[str], inherited: Inherited, gate: Channel) -> NoReturn:
    messages = gate.receive(wait=True)
    if not messages:
        os._exit(statuses.OUR_ERROR)
    inherited.restore_signals()
    error = _execute(words, with_variables(inherited.environment, messages[0]))
    missing = error.errno in (errno.ENOENT, errno.ENOTDIR)
    gate.send(
        error=f"{words[0]}: {'command not found' if missing and '/' not in words[0] else error.strerror}"
    )
    os._exit(statuses.NOT_FOUND if missing else statuses.CANNOT_EXECUTE)


def _execute(words: Sequence[str], environment: Environment) -> OSError:
    """As execvp does, which runs a script without `#!` in the shell. Returns why it could not."""
    name, arguments = os.fsencode(words[0]), [os.fsencode(word) for word in words]
    folders = environment.get(b"PATH", os.fsencode(os.defpath)).split(b":")
    problem = OSError(errno.ENOENT, os.strerror(errno.ENOENT))
    for path in [name] if b"/" in name else [os.path.join(folder, name) for folder in folders if name]:
        try:
            try:
                os.execve(path, arguments, environment)
            except OSError as error:
                if error.errno != errno.ENOEXEC:
                    raise
                os.execve("/bin/sh", [b"sh", path, *arguments[1:]], environment)
        except OSError as error:
            # A folder on PATH that we may not search does not hide that the command is missing.
            if b"/" in name or (error.errno not in (errno.ENOENT, errno.ENOTDIR) and os.path.isfile(path)):
                problem = error
    return problem


class Shell:
    """In a session of its own, so that the terminal's signals pass it by and it can be killed whole."""

    def __init__(self, script: str, environment: Environment, *, quiet: bool) -> None:
        self.started_at = time.monotonic()
        self.status: int | None = None
        # The keeper's own stdin and stdout are /dev/null.
        redirect = (os.POSIX_SPAWN_DUP2, 1, 2) if quiet else (os.POSIX_SPAWN_DUP2, 2, 1)
        try:
            self.pid = os.posix_spawn(
                "/bin/sh",
                ["sh", "-c", script],
                environment,
                file_actions=[redirect],
                setsid=True,
                setsigmask=(),
                setsigdef=PYTHON_IGNORES,
            )
        except OSError:
            self.pid, self.status = 0, statuses.CANNOT_EXECUTE << 8

    def kill(self) -> None:
        if self.status is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
