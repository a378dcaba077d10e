"""Starting, finding and signalling the driver's processes. A process's working folder tells whose it is."""

import contextlib
import ctypes
import os
import signal
import traceback
from collections import defaultdict
from typing import NamedTuple

_PR_SET_PDEATHSIG = 1
BROKEN = 70


class Process(NamedTuple):
    pid: int
    folder: str

    @property
    def name(self):
        with contextlib.suppress(OSError), open(f"/proc/{self.pid}/comm") as file:
            return file.read().strip()
        return ""

    def send(self, number):
        """False if it is gone. The folder is checked once the pid is pinned, so a stranger is never hit."""
        with contextlib.suppress(OSError):
            pidfd = os.pidfd_open(self.pid)
            try:
                if os.readlink(f"/proc/{self.pid}/cwd") == self.folder:
                    signal.pidfd_send_signal(pidfd, number)
                    return True
            finally:
                os.close(pidfd)
        return False


class Stage:
    def __init__(self, site):
        self.site = site
        self._wanted, self._statuses = set(), {}
        self._libc = ctypes.CDLL(None)

    def fork(self, folder, action, *, group=0, env=None, tied=False):
        """Run `action` in a child, which exits with its result. A `tied` one dies with the driver."""
        os.chdir(folder)
        # A TERM for the child must not meet the driver's handler.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        if pid := os.fork():
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
            os.chdir("/")
            with contextlib.suppress(OSError):  # it has got there first
                os.setpgid(pid, group)
            self._wanted.add(pid)
            return Process(pid, str(folder))
        status = BROKEN
        try:
            os.setpgid(0, group)
            if tied:
                self._libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(os.open("output", os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644), 1)
            os.dup2(1, 2)
            os.closerange(3, 1024)
            os.environ.clear()
            os.environ.update(self.site.env | (env or {}))
            status = action()
        except BaseException:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(status)

    def execute(self, folder, words, **options):
        def action():
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            os.execvp(words[0], list(map(str, words)))

        return self.fork(folder, action, **options)

    def status(self, process):
        """The exit status of a child, negative for a signal, or None while it lives. It is told once."""
        with contextlib.suppress(ChildProcessError):
            while (reaped := os.waitpid(-1, os.WNOHANG))[0]:
                if reaped[0] in self._wanted:
                    self._wanted.remove(reaped[0])
                    self._statuses[reaped[0]] = os.waitstatus_to_exitcode(reaped[1])
        return self._statuses.pop(process.pid, None)

    def processes(self):
        """The live processes in each folder of the site."""
        found, ours = defaultdict(list), f"{self.site.path}/"
        for name in filter(str.isdigit, os.listdir("/proc")):
            try:
                folder = os.readlink(f"/proc/{name}/cwd")
            except OSError:
                continue
            if folder.startswith(ours):
                found[folder].append(Process(int(name), folder))
        return found
