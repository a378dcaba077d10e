"""What `run` was started with, so that the command can be started with the same."""

import contextlib
import os
import signal

# The front and the keeper hold these back, and take them one at a time.
HELD_SIGNALS = frozenset(
    signal.Signals[f"SIG{name}"]
    for name in ["CHLD", "TERM", "HUP", "INT", "QUIT", "TSTP", "TTIN", "TTOU", "CONT", "USR1", "USR2", "ALRM"]
)
# Python ignores these before our code runs, so their earlier state is lost. The default is the usual one.
PYTHON_IGNORES = (signal.SIGPIPE, signal.SIGXFSZ)


class Inherited:
    def __init__(self) -> None:
        """Takes the process over: from here on its signals are held."""
        self.mask = signal.pthread_sigmask(signal.SIG_BLOCK, HELD_SIGNALS)
        self.ignored = {number for number in HELD_SIGNALS if signal.getsignal(number) == signal.SIG_IGN}
        # Ignoring this one would make the kernel discard our children's statuses.
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        self.environment = _original_environment()
        self._descriptors = [
            fd for fd in map(int, os.listdir("/proc/self/fd")) if fd > 2 and _is_inheritable(fd)
        ]
        # A closed stdin, stdout or stderr stays closed for the command, and is never one of our sockets.
        while (filler := os.open(os.devnull, os.O_RDWR)) <= 2:
            pass
        os.close(filler)

    def restore_signals(self) -> None:
        for number in (*PYTHON_IGNORES, signal.SIGINT, signal.SIGCHLD):
            signal.signal(number, signal.SIG_IGN if number in self.ignored else signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, self.mask)

    def let_go(self, *, of_stderr: bool = False) -> None:
        """Close our copies, so that a pipe ends when the command closes it."""
        for fd in self._descriptors:
            with contextlib.suppress(OSError):
                os.close(fd)
        self._descriptors = []
        null = os.open(os.devnull, os.O_RDWR)
        for fd in (0, 1, 2) if of_stderr else (0, 1):
            os.dup2(null, fd)
        os.close(null)


def _original_environment() -> dict[bytes, bytes]:
    """Not os.environ, to which Python may have added a locale."""
    try:
        with open("/proc/self/environ", "rb") as file:
            entries = file.read().split(b"\0")
    except PermissionError:  # the file is root's when our real and effective ids differ
        return dict(os.environb)
    return {name: value for name, _, value in (each.partition(b"=") for each in entries) if name}


def _is_inheritable(fd: int) -> bool:
    try:
        return os.get_inheritable(fd)
    except OSError:
        return False  # the listing's own descriptor
