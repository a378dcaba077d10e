"""Starting the user's own daemon when a command finds none."""

import fcntl
import os
import subprocess
import sys
import time

from ..protocol import paths
from ..protocol.errors import DaemonUnavailable

_PATIENCE = 30.0
_PACKAGE = __name__.partition(".")[0]


def start_daemon(socket_path: str) -> None:
    """Returns once it listens. Of many that call this at once, one starts it and the rest wait."""
    deadline = time.monotonic() + _PATIENCE
    try:
        os.makedirs(os.path.dirname(socket_path), mode=0o700, exist_ok=True)
        with open(f"{socket_path}.start", "w") as turn:
            _take_turn(turn.fileno(), deadline)
            if not paths.listens(socket_path):
                _launch(socket_path, deadline)
    except OSError as error:
        raise DaemonUnavailable(f"cannot start your daemon: {error}") from None


def _take_turn(fd: int, deadline: float) -> None:
    while True:
        try:
            return fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise DaemonUnavailable(
                    "another command has been starting your daemon for too long"
                ) from None
            time.sleep(0.02)


def _launch(socket_path: str, deadline: float) -> None:
    ours = (paths.SOCKET_VARIABLE, paths.OPERATION_VARIABLE, paths.CALL_VARIABLE)
    systemds = ("NOTIFY_SOCKET", "WATCHDOG_", "LISTEN_", "JOURNAL_STREAM")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours + systemds)}
    launcher = subprocess.Popen(
        [sys.executable, "-P", "-m", _PACKAGE, "serve", "--on-demand", "--socket", socket_path],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        cwd="/",
        env=environment,
        start_new_session=True,
    )
    try:
        # The daemon lets go of this pipe once it listens, or dies having said why.
        _, said = launcher.communicate(timeout=max(deadline - time.monotonic(), 1))
    except subprocess.TimeoutExpired:
        raise DaemonUnavailable("your daemon takes too long to start") from None
    if not paths.listens(socket_path):
        last_line = said.decode(errors="replace").strip().rpartition("\n")[2]
        why = last_line.removeprefix("ledger-supervisor: ") or "it exited without a word"
        raise DaemonUnavailable(f"cannot start your daemon: {why}")
