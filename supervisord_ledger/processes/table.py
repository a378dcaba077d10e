"""Reading the process table in /proc."""

import os
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from ..protocol.records import ProcessId

_FIRST_FIELD = 3  # of /proc/PID/stat after the name, as proc(5) numbers them
# Bounds for `started_after`, on a host that never stops forking.
_MOST_ROUNDS = 200
_MOST_PIDS_A_ROUND = 4096


class Process(NamedTuple):
    pid: int
    name: str
    state: str
    parent: int
    group: int
    session: int
    flags: int
    threads: int
    start: int

    @property
    def identity(self) -> ProcessId:
        return ProcessId(boot_id(), self.pid, self.start)

    @property
    def dead(self) -> bool:
        # A process whose first thread has exited looks like a zombie while its others run.
        return self.state in "ZX" and self.threads <= 1


def read_file(path: str) -> bytes:
    """The file's bytes; none if it is gone or not ours to read."""
    try:
        fd = os.open(path, os.O_RDONLY)
    except (FileNotFoundError, ProcessLookupError, PermissionError):
        return b""
    try:
        data = b""
        while chunk := os.read(fd, 65536):
            data += chunk
        return data
    except (ProcessLookupError, PermissionError):
        return b""
    finally:
        os.close(fd)


@cache
def boot_id() -> str:
    return read_file("/proc/sys/kernel/random/boot_id").decode().strip()


def look_up(pid: int) -> Process | None:
    head, _, tail = read_file(f"/proc/{pid}/stat").rpartition(b") ")
    if not head:
        return None
    fields = tail.split()
    numbers = (int(fields[number - _FIRST_FIELD]) for number in (4, 5, 6, 9, 20, 22))
    name = head.partition(b" (")[2].decode(errors="replace")
    return Process(pid, name, fields[0].decode(), *numbers)


def find(identity: ProcessId) -> Process | None:
    """That very process, if it still lives."""
    process = look_up(identity.pid) if identity.boot == boot_id() else None
    return process if process and process.start == identity.start and not process.dead else None


def open_pidfd(identity: ProcessId) -> int | None:
    """A pidfd of that very process, if it still lives."""
    try:
        pidfd = os.pidfd_open(identity.pid)
    except OSError:
        if find(identity):
            raise
        return None
    # Checked after the opening, so that the pid cannot change hands in between.
    if find(identity):
        return pidfd
    os.close(pidfd)
    return None


def all_pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def last_pid() -> int:
    """The pid that the kernel handed out last."""
    return int(read_file("/proc/loadavg").rpartition(b" ")[2] or 0)


def started_after(last: int) -> Iterator[Process]:
    """The live processes and threads that got their pids after `last`, until the reader has caught up."""
    for _ in range(_MOST_ROUNDS):
        newest = last_pid()
        if newest == last:
            return
        first = last + 1 if last < newest else 1
        for process in map(look_up, range(max(first, newest - _MOST_PIDS_A_ROUND), newest + 1)):
            if process and not process.dead:
                yield process
        last = newest


def is_thread(pid: int) -> bool:
    return status_field(pid, "Tgid") != [str(pid)]


def children_reader() -> Callable[[int], list[int]]:
    """A function from a pid to its children's, good for one pass over a tree."""
    if _kernel_lists_children():
        return _listed_children
    children: dict[int, list[int]] = {}
    for process in filter(None, map(look_up, all_pids())):
        children.setdefault(process.parent, []).append(process.pid)
    return lambda pid: children.get(pid, [])


@cache
def _kernel_lists_children() -> bool:
    return os.path.exists("/proc/thread-self/children")


def _listed_children(pid: int) -> list[int]:
    try:
        threads = os.listdir(f"/proc/{pid}/task")
    except (FileNotFoundError, ProcessLookupError, PermissionError):
        return []
    return [int(child) for tid in threads for child in read_file(f"/proc/{pid}/task/{tid}/children").split()]


def status_field(pid: int, name: str) -> list[str]:
    """The words of one line of /proc/PID/status."""
    for line in read_file(f"/proc/{pid}/status").decode(errors="replace").split("\n"):
        if line.startswith(f"{name}:"):
            return line.split()[1:]
    return []


def takes_default_action(pid: int, number: int) -> bool:
    """It neither handles nor ignores this signal."""
    masks = status_field(pid, "SigCgt") + status_field(pid, "SigIgn")
    return not any(int(mask, 16) >> (number - 1) & 1 for mask in masks)


def is_ours() -> bool:
    """False if /proc is missing or numbers the processes of another PID namespace."""
    try:
        return os.readlink("/proc/self") == str(os.getpid())
    except OSError:
        return False


def in_our_pid_namespace(pid: int) -> bool:
    return pid > 0 and len(status_field(pid, "NSpid")) == len(status_field(os.getpid(), "NSpid"))


def may_signal(uid: int, pid: int) -> bool:
    """The rule of kill(2), for another user. The kernel has the last word when the signal is sent."""
    uids = status_field(pid, "Uid")
    return uid == 0 or (bool(uids) and str(uid) in (uids[0], uids[2]))


def is_paused(identity: ProcessId) -> bool:
    """Stopped by a signal or a debugger, or frozen with its cgroup."""
    process = find(identity)
    if process is None:
        return False
    if process.state in "Tt":
        return True
    _, _, cgroup = (b"\n" + read_file(f"/proc/{identity.pid}/cgroup")).partition(b"\n0::")
    path = os.fsdecode(cgroup.partition(b"\n")[0])
    return bool(path) and any(
        b"frozen 1" in read_file(f"{mount}{path}/cgroup.events")
        for mount in ("/sys/fs/cgroup", "/sys/fs/cgroup/unified")
    )
