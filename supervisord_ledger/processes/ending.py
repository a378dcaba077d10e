"""Ending processes: TERM and CONT, the grace, then KILL until none is left."""

import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ..protocol.records import ProcessId
from . import roles, table, trees
from .table import Process
from .trees import Member

# A process still there this long after KILL is stuck in the kernel, or not ours to signal.
KILL_PATIENCE = 2.0
_FIRST_PAUSE = 0.001
_LONGEST_PAUSE = 0.05
MOST_RECORDED = 100  # of the ended processes, in the ledger


class Ended(NamedTuple):
    killed: list[tuple[int, str]]  # pid and name
    survivors: list[ProcessId]


def send(process: Process, *signals: int) -> bool:
    """Signal that very process. False if we may not."""
    pidfd = table.open_pidfd(process.identity)
    if pidfd is None:
        return True
    try:
        for number in signals:
            signal.pidfd_send_signal(pidfd, number)
    except ProcessLookupError:
        pass
    except PermissionError:
        return False
    finally:
        os.close(pidfd)
    return True


def end(
    members: Callable[[], Iterable[Member]],
    grace: float,
    pause: Callable[[float], object] = time.sleep,
    kill: Callable[[Process], bool] = lambda process: send(process, signal.SIGKILL),
    is_nested: Callable[[Process], bool] = lambda keeper: True,
) -> Ended:
    """End all that `members` yields. `pause` may return early, and is the place to reap."""
    first = list(members())
    names = _to_record(first, is_nested)
    # Only those there now get TERM: what they start on the way out is their own tidying up.
    for process, kept in first:
        if not kept:
            send(process, signal.SIGTERM, signal.SIGCONT)
    deadline = time.monotonic() + grace
    step = _FIRST_PAUSE
    while any(members()) and (left := deadline - time.monotonic()) > 0:
        pause(min(step, left))
        step = min(step * 2, _LONGEST_PAUSE)
    survivors = _kill_all(members, pause, kill)
    for survivor in survivors:
        names.pop(survivor.pid, None)
    return Ended(list(names.items()), survivors)


def _to_record(members: list[Member], is_nested: Callable[[Process], bool]) -> dict[int, str]:
    """The users' processes, by pid. A nested keeper has a call of its own, which answers for those below it."""
    machinery, answered_for = set(), set()
    for process, kept in members:  # parents first
        if process.name == roles.KEEPER:
            machinery |= {process.pid, process.parent}
        if process.parent in answered_for or (process.name == roles.KEEPER and (kept or is_nested(process))):
            answered_for.add(process.pid)
    others = machinery | answered_for
    return {
        process.pid: process.name for process, _ in members if not (process.dead or process.pid in others)
    }


def _kill_all(
    members: Callable[[], Iterable[Member]], pause: Callable[[float], object], kill: Callable[[Process], bool]
) -> list[ProcessId]:
    give_up_at: dict[ProcessId, float] = {}
    while True:
        now = time.monotonic()
        earlier, give_up_at = give_up_at, {}
        anyone = False
        for process, _ in members():
            anyone = True
            allowed = kill(process)
            if not process.dead:
                give_up_at[process.identity] = earlier.get(
                    process.identity, now + (KILL_PATIENCE if allowed else _LONGEST_PAUSE)
                )
        if not anyone:
            return []
        # What a survivor forks meanwhile must not keep us here: only a pass with nothing new ends it,
        # or one in which a survivor is long overdue.
        overdue = [moment for moment in give_up_at.values() if moment <= now]
        if overdue and (len(overdue) == len(give_up_at) or now - min(overdue) > KILL_PATIENCE):
            return [identity for identity, moment in give_up_at.items() if moment <= now]
        pause(_FIRST_PAUSE if give_up_at.keys() & earlier.keys() else 0)


def end_descendants(
    grace: float, pause: Callable[[float], object], home_session: int, since: int = 0
) -> Ended:
    """End all below this process, a subreaper whose `pause` reaps. `since` is that of `trees.below`."""
    own_sessions = (home_session, os.getsid(0))

    def kill(process: Process) -> bool:
        # A session that a descendant made holds only descendants. Its groups can be killed whole,
        # which no fork can outrun.
        if process.session not in own_sessions and process.group > 1:
            try:
                os.killpg(process.group, signal.SIGKILL)
            except (ProcessLookupError, PermissionError):
                return send(process, signal.SIGKILL)
        return send(process, signal.SIGKILL)

    def members() -> Iterator[Member]:
        us = os.getpid()
        return trees.with_latecomers(lambda: trees.below(us, since), lambda process: process.parent == us)

    return end(members, grace, pause, kill)


def end_for_call(
    known: list[ProcessId], keeper: ProcessId | None, mark: tuple[str, str, int], daemon: int, grace: float
) -> Ended:
    """End a call's processes from outside: the known ones, its keeper's, those with its mark, and all below."""
    remembered = set(known)

    def is_marked(process: Process | None) -> bool:
        return process is not None and trees.is_marked(process, *mark)

    def find() -> Iterator[Member]:
        tops = {identity.pid for identity in remembered if table.find(identity)}
        tops.update(pid for pid in table.all_pids() if is_marked(table.look_up(pid)))
        if keeper and table.find(keeper):
            tops.update(table.children_reader()(keeper.pid))
        # The oldest first, so that a nested keeper is met before what it keeps.
        started = {process.pid: process.start for process in filter(None, map(table.look_up, tops))}
        return trees.walk(sorted(started, key=lambda pid: (started[pid], pid), reverse=True))

    def members() -> Iterator[Member]:
        for member in trees.with_latecomers(find, is_marked):
            if not member.process.dead and member.process.pid not in (daemon, os.getpid()):
                # Once its parent dies, nothing else leads to it.
                remembered.add(member.process.identity)
                yield member

    # A library worker's keeper was started outside the call, so it lacks the mark.
    return end(members, grace, is_nested=lambda found: keeper is not None or is_marked(found))
