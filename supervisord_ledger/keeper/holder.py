"""The keeper of a library's worker. The program owns the call, so this one only holds the tree.

It tells the program the pids to attach and then the command's end, and ends the tree on TERM.
"""

import contextlib
import math
import os
import socket
import sys
from functools import partial

from ..client.link import poll
from ..processes import ending, trees
from ..protocol import paths
from ..protocol.framing import Json
from . import front
from .channel import Channel
from .inherited import Inherited
from .job import Job
from .keeper import SETTLING, WORD_FROM_DAEMON, take_hold
from .watch import Watch


def main() -> None:
    job = Job()
    descriptor, program_pid, job.command = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    inherited = Inherited()
    with contextlib.suppress(ProcessLookupError):
        job.parent = os.pidfd_open(program_pid)
    if os.getppid() == program_pid:
        front.run(job, inherited, keep=partial(_hold, descriptor))


def _hold(descriptor: int, job: Job, inherited: Inherited, to_front: Channel, front_pid: int) -> None:
    program = Channel(socket.socket(fileno=os.dup(descriptor)))
    os.set_inheritable(descriptor, False)
    home_session = os.getsid(0)
    watch = take_hold(job, inherited, to_front, front_pid)
    program.send(pids=[watch.command.pid, os.getpid(), front_pid])
    assert job.parent is not None
    poll(None, [program.fileno(), job.parent], math.inf)
    orders = next(iter(program.receive()), None)
    if orders is None:
        watch.command.abandon()
    else:
        watch.tell_front(started=watch.command.pid, **orders)
        watch.command.release(orders["variables"])
        _see_it_through(watch, program, orders)
        if ending.end_descendants(orders["grace"], watch.round, home_session).survivors:
            inherited.let_go(of_stderr=True)
            watch.until(lambda: not watch.has_descendants())
        program.send(**_news(watch, None))
    watch.tell_front(wake=True, status=0, signal=None, message="")


def _see_it_through(watch: Watch, program: Channel, orders: Json) -> None:
    """Returns when the tree is empty, or it is time to end it."""

    def over() -> bool:
        return watch.told_to_stop or not watch.has_descendants()

    watch.until(lambda: watch.verdict or watch.command.status is not None)
    if watch.command.status is not None:
        if os.WIFEXITED(watch.command.status):
            watch.until(over, SETTLING)
        program.send(**_news(watch, orders["resultFile"]))
    elif watch.verdict and not watch.told_to_stop:
        program.send(error="its keeper's front was killed")
    watch.until(lambda: watch.verdict or over())
    # The program died. A daemon gives the calls inside the tree their callbacks, and then sends TERM.
    if paths.listens(orders["variables"][paths.SOCKET_VARIABLE]):
        watch.until(over, max(orders["window"], orders["grace"]) + WORD_FROM_DAEMON)


def _news(watch: Watch, result_file: str | None) -> Json:
    if watch.command.status is None:
        return {"error": "its command cannot be ended"}
    writers = [
        each.pid for each, _ in trees.below(os.getpid()) if result_file and _has_open(each.pid, result_file)
    ]
    return {"status": watch.command.status, "error": watch.command.why_not_started(), "writers": writers}


def _has_open(pid: int, path: str) -> bool:
    with contextlib.suppress(OSError):
        wanted = os.stat(path)
        for entry in os.scandir(f"/proc/{pid}/fd"):
            with contextlib.suppress(OSError):
                if os.path.samestat(entry.stat(), wanted):
                    return True
    return False
