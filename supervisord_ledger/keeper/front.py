"""The front: the process the user started. It stands in for the command, and outlives the keeper."""

import contextlib
import os
import resource
import signal
import time
from collections.abc import Callable
from typing import NoReturn

from ..processes import ending, roles, table
from ..protocol import statuses
from ..protocol.framing import Json
from ..protocol.text import printable
from . import children, verdicts
from .channel import Channel
from .children import Shell, with_variables
from .inherited import HELD_SIGNALS, Inherited
from .job import Job
from .keeper import Keeper

_STOPPING = (signal.SIGTERM, signal.SIGHUP)
_FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT, signal.SIGTSTP)
# A stop and a CONT cancel each other, so one of these that is pending came later.
_OUTDATED_BY: dict[int, tuple[int, ...]] = {
    signal.SIGTSTP: (signal.SIGCONT,),
    signal.SIGCONT: (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU, signal.SIGCONT),
}
_PASSED_ON = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM)


def run(
    job: Job,
    inherited: Inherited,
    on_news: Callable[[Json], None] = lambda news: None,
    keep: Callable[[Job, Inherited, Channel, int], None] = lambda *arguments: Keeper(*arguments).run(),
) -> NoReturn:
    """Fork the keeper, and exit as the job does. `on_news` hears that the command runs, and how it ended."""
    roles.adopt_orphans()
    ours, keepers = Channel.pair()
    front_pid, keeper_pid = os.getpid(), os.fork()
    if keeper_pid == 0:
        ours.close()
        _be_keeper(lambda: keep(job, inherited, keepers, front_pid))
    keepers.close()
    inherited.let_go()
    result = _Front(job, inherited, ours, keeper_pid, on_news).wait()
    on_news(result)
    if result["message"]:
        say(result["message"])
    _exit_like(result["status"], result["signal"])


def say(message: str) -> None:
    with contextlib.suppress(OSError):
        os.write(2, f"ledger-supervisor: {printable(message)}\n".encode())


def _be_keeper(keep: Callable[[], None]) -> NoReturn:
    try:
        keep()
    except BaseException as error:
        # The front sees the keeper gone without a word, and ends the tree.
        say(f"the keeper failed: {error!r}")
        os._exit(statuses.OUR_ERROR)
    os._exit(0)


def _exit_like(status: int, number: int | None) -> NoReturn:
    if number:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(OSError, ValueError):
            signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), number)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])
    os._exit(status)


def _is_safe_twice(command: table.Process, number: int) -> bool:
    """These often go to the whole group, and nothing tells. Only a handler would notice a second one."""
    if not signal.sigpending().isdisjoint(_OUTDATED_BY.get(number, ())):
        return False
    if number in _FROM_KEYBOARD:
        return table.takes_default_action(command.pid, number)
    return number == signal.SIGCONT and command.state == "T"


class _Front:
    def __init__(
        self,
        job: Job,
        inherited: Inherited,
        keeper: Channel,
        keeper_pid: int,
        on_news: Callable[[Json], None],
    ) -> None:
        self._job = job
        self._inherited = inherited
        self._keeper = keeper
        self._keeper_pid = keeper_pid
        # Older children came with the process through exec, like the `tee` of `run ... > >(tee log)`.
        self._job_began = process.start if (process := table.look_up(keeper_pid)) else 0
        self._on_news = on_news
        self._keeper_gone = False
        self._known: Json = {}
        self._command: table.Process | None = None
        self._shell: Shell | None = None

    def wait(self) -> Json:
        while not self._keeper_gone and not self._known.get("lingers"):
            info = signal.sigwaitinfo(HELD_SIGNALS)
            self._reap()
            for message in self._keeper.receive():
                self._hear(message)
            if info.si_signo not in self._inherited.ignored:
                self._on_signal(info)
        return self._known if "status" in self._known else self._take_over()

    def _hear(self, message: Json) -> None:
        self._known |= message
        if "started" in message:
            self._command = table.look_up(message["started"])
            self._on_news(message)
        elif "stopped" in message:
            # Not SIGSTOP: the kernel drops the others where no shell would wake us.
            number = signal.SIGTSTP if message["stopped"] == signal.SIGSTOP else message["stopped"]
            self._stop_with(number, still=self._command_is_stopped)

    def _on_signal(self, info: signal.struct_siginfo) -> None:
        number = info.si_signo
        waiting = "started" not in self._known
        if number in _STOPPING or (waiting and number in (signal.SIGINT, signal.SIGQUIT)):
            self._keeper.send(signal=number, stops=True)
        elif waiting and number == signal.SIGTSTP:
            self._stop_with(number, still=lambda: True)
        elif number == signal.SIGINT:
            self._keeper.send(signal=number, stops=False)
        if number != signal.SIGCHLD and info.si_pid != self._keeper_pid:
            self._pass_on(number, from_a_process=info.si_code <= 0)

    def _pass_on(self, number: int, *, from_a_process: bool) -> None:
        command = self._command and table.find(self._command.identity)
        if command is None:
            return
        if command.group == command.pid and number in (*_FROM_KEYBOARD, signal.SIGCONT):
            # It left our group, as `timeout` does. In our place it would have led that group and stayed.
            if number == signal.SIGTSTP and command.state == "T":
                self._stop_with(number, still=self._command_is_stopped)  # it will report no new stop
                return
            if number == signal.SIGTSTP and table.takes_default_action(command.pid, number):
                number = signal.SIGSTOP  # the kernel drops TSTP in a group with no parent in its session
            with contextlib.suppress(OSError):
                os.killpg(command.group, number)
        elif number in _PASSED_ON or (from_a_process and _is_safe_twice(command, number)):
            ending.send(command, number)

    def _command_is_stopped(self) -> bool:
        process = self._command and table.find(self._command.identity)
        return process is not None and process.state == "T"

    def _stop_with(self, number: int, still: Callable[[], bool]) -> None:
        # Raised while held back, and let through after the look: a SIGCONT in between cancels it.
        os.kill(os.getpid(), number)
        if still():
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])
            signal.pthread_sigmask(signal.SIG_BLOCK, [number])
        else:
            signal.sigtimedwait([number], 0)

    def _reap(self) -> None:
        for pid, status in children.reap():
            if children.has_ended(status):
                self._keeper_gone = self._keeper_gone or pid == self._keeper_pid
                if self._shell and pid == self._shell.pid:
                    self._shell.status = status

    def _pause(self, timeout: float) -> None:
        signal.sigtimedwait([signal.SIGCHLD], timeout)
        self._reap()

    def _take_over(self) -> Json:
        """The keeper died, and its tree fell to us."""
        known, started = self._known, "started" in self._known
        if started and self._job.cleanup_cmd is not None and "cleaned" not in known:
            environment = with_variables(self._inherited.environment, known["variables"])
            shell = self._shell = Shell(self._job.cleanup_cmd, environment, quiet=False)
            while (
                shell.status is None and (left := shell.started_at + known["window"] - time.monotonic()) > 0
            ):
                self._pause(left)
            shell.kill()
        ended = ending.end_descendants(known.get("grace", 0), self._pause, os.getsid(0), self._job_began)
        survivors = [each.pid for each in ended.survivors]
        verdict = verdicts.of_crash(f"its keeper (pid {self._keeper_pid}) died")
        return {
            "status": verdict.status if started and not survivors else statuses.OUR_ERROR,
            "signal": None,
            "message": verdicts.last_words(verdict, ended, survivors, []),
        }
