"""The keeper: it holds the connection and the process tree, from outside the terminal's session."""

import math
import os
import time

from ..processes import ending, roles
from ..processes.ending import Ended
from ..protocol import paths, statuses
from ..protocol.errors import LedgerError
from ..protocol.framing import Json
from . import registration, verdicts
from .channel import Channel
from .children import Command, Shell, with_variables
from .health import Health
from .inherited import Inherited
from .job import Job
from .liaison import Liaison
from .verdicts import Verdict
from .watch import Watch

_WORD_FROM_FRONT = 0.25  # for it to say that it, too, saw Ctrl-C
WORD_FROM_DAEMON = 1.0  # after this without one, the keeper goes on alone
SETTLING = 0.1  # for the likes of `> >(tee log)`, which end by themselves just after the command
_STORE_RETRY = 1.0
_LAST_CHANCE = 3.0


class _Stopped(Exception):
    """A verdict came before the command had started."""


def take_hold(job: Job, inherited: Inherited, front: Channel, front_pid: int) -> Watch:
    """Fork the command up to its gate, and leave the terminal's session."""
    roles.adopt_orphans()
    command = Command(job.command, inherited)
    roles.take_name(roles.KEEPER)
    os.setsid()
    inherited.let_go()
    return Watch(command, inherited, front, front_pid, job.parent)


class Keeper:
    def __init__(self, job: Job, inherited: Inherited, front: Channel, front_pid: int) -> None:
        self._job = job
        self._inherited = inherited
        self._front_pid = front_pid
        self._home_session = os.getsid(0)
        self._watch = take_hold(job, inherited, front, front_pid)
        self._command = self._watch.command
        self._health = Health(self._watch)
        self._daemon = Liaison(job.socket, self._watch.decide, self._health.check)
        self._link = self._watch.link = self._daemon.link
        self._watch.after_each_round = self._health.look
        self._entry = registration.Registration(job, self._ask, self._tell)

    def run(self) -> None:
        if self._start():
            verdict = self._await_verdict()
            ended = self._clean_up(verdict)
            self._conclude(verdict, ended)

    def _ask(self, method: str, params: Json) -> Json:
        def wait() -> None:
            self._watch.round()
            if self._watch.verdict and not self._link.lost and method not in ("call.fail", "operation.fail"):
                raise _Stopped

        return self._link.call(method, params, wait)

    def _tell(self, method: str, params: Json) -> None:
        self._link.request(method, params, lambda _: None)

    def _start(self) -> bool:
        try:
            self._entry.start(self._front_pid, self._command.pid)
            self._daemon.places = self._entry.register_paths()
        except LedgerError as error:
            verdict = Verdict("failed", str(error), registration.status_for(error))
        except _Stopped:
            assert self._watch.verdict is not None
            verdict = self._watch.verdict
        else:
            self._release_command()
            return True
        self._command.abandon()
        self._daemon.cleanup.done(None)
        self._daemon.terminate.done({"killed": [], "empty": True})
        if self._link.online:
            self._entry.withdraw(verdict.reason, verdict.status)
        message = "" if verdict.signal else verdict.reason
        self._watch.tell_front(wake=True, status=verdict.status, signal=verdict.signal, message=message)
        return False

    def _release_command(self) -> None:
        job, link = self._job, self._link
        self._daemon.address = self._entry.address
        variables = {
            paths.SOCKET_VARIABLE: link.path,
            paths.OPERATION_VARIABLE: self._entry.address["operationId"],
            paths.CALL_VARIABLE: self._entry.call_id,
        }
        self._environment = with_variables(self._inherited.environment, variables)
        self._health.use(job.health_cmd, self._environment, job.stale_after or link.seconds("staleAfter"))
        self._watch.tell_front(
            started=self._command.pid,
            variables=variables,
            grace=self._grace,
            window=link.seconds("cleanupWindow"),
            history=link.seconds("history"),
        )
        self._command.release(variables)

    @property
    def _grace(self) -> float:
        return self._link.seconds("killGrace") if self._job.grace is None else self._job.grace

    def _await_verdict(self) -> Verdict:
        watch, command = self._watch, self._command
        # The daemon keeps this deadline too, but it may be down.
        if not watch.until(
            lambda: watch.verdict or command.status is not None, self._job.timeout or math.inf
        ):
            watch.decide(verdicts.of_timeout(self._job.timeout or 0))
        self._health.stop()
        earlier = watch.verdict
        if command.status is None:
            assert earlier is not None
            return earlier
        status, number = verdicts.exit_of(command.status)
        if status == statuses.ABORTED:
            watch.until(lambda: watch.interrupted, _WORD_FROM_FRONT)
        own = verdicts.of_command(
            command.status, interrupted=watch.interrupted, owns_operation=self._entry.owns_operation
        )
        if earlier is None:
            watch.verdict = own
            return own
        # A command that took part in the operation itself: the daemon saw the same death first.
        if earlier.by_daemon and number and (earlier.cause == "crashed" or watch.interrupted):
            return own._replace(by_daemon=True)
        return earlier

    def _clean_up(self, verdict: Verdict) -> Ended:
        """The daemon leads the steps, so that nested calls get their callbacks before any signal."""
        job, watch, daemon, link = self._job, self._watch, self._daemon, self._link
        succeeded = verdict.cause == "ended"
        spare = succeeded and verdict.by_command and job.keep_leftovers
        if verdict.by_command and verdict.cause != "crashed" and not spare:
            watch.until(lambda: not watch.has_descendants(), SETTLING)
        script = None if succeeded else job.cleanup_cmd
        busy = script is not None or (not spare and watch.has_descendants())
        daemon.report(verdict, needs_cleanup=busy)
        window = link.seconds("cleanupWindow")
        heard = (
            not busy
            or succeeded
            or watch.until(lambda: daemon.cleanup.asked or not link.online, WORD_FROM_DAEMON)
        )
        if script is not None:
            watch.tell_front(cleaned=True)
            shell = watch.shell = Shell(script, self._environment, quiet=False)
            watch.until(lambda: shell.status is not None, window)
            shell.kill()
        daemon.cleanup.done(None)
        ended = Ended([], [])
        if busy:
            if heard:
                patience = max(window, self._grace) + WORD_FROM_DAEMON
                watch.until(lambda: daemon.terminate.asked or daemon.closed or not link.online, patience)
            ended = ending.end_descendants(self._grace, watch.round, self._home_session)
        daemon.terminate.done({"killed": ended.killed[: ending.MOST_RECORDED], "empty": not ended.survivors})
        return ended

    def _conclude(self, verdict: Verdict, ended: Ended) -> None:
        watch, daemon = self._watch, self._daemon
        watch.until(lambda: daemon.closed or not self._link.online)
        blocked_by = sorted(
            {*(each.pid for each in ended.survivors), *(daemon.settled or {}).get("blockedBy", ())}
        )
        undeleted = [(each["path"], each["error"]) for each in (daemon.settled or {}).get("undeleted", ())]
        if daemon.settled is None and not daemon.unstored and not blocked_by:
            undeleted = self._delete_alone()
        message = self._command.why_not_started() or verdicts.last_words(
            verdict, ended, blocked_by, undeleted
        )
        status, number = self._exit(verdict, ended)
        unrecorded = verdict.witnessed and not verdict.by_daemon and (daemon.unstored or not daemon.closed)
        lingers = bool(ended.survivors) or unrecorded
        if lingers:
            self._inherited.let_go(of_stderr=True)
            if not ended.survivors:
                roles.take_name(roles.DETACHED)
        watch.tell_front(wake=True, status=status, signal=number, message=message, lingers=lingers)
        if ended.survivors:
            # Whatever they start still lands below us.
            watch.until(lambda: not watch.has_descendants())
        if unrecorded:
            self._see_it_recorded(verdict)

    def _exit(self, verdict: Verdict, ended: Ended) -> tuple[int, int | None]:
        if ended.survivors:
            return statuses.OUR_ERROR, None
        # Told to stop, the command may have had an exit status of its own in mind.
        if verdict.signal and self._command.status is not None and os.WIFEXITED(self._command.status):
            own = verdicts.exit_of(self._command.status)
            # That one is a nested `run` saying that we stopped it.
            if own[0] != statuses.STOPPED:
                return own
        return verdict.status, verdict.signal

    def _delete_alone(self) -> list[tuple[str, str]]:
        if not self._daemon.places:
            return []
        from ..processes import deletion, errands  # the daemon normally does this

        places = sorted(map(errands.place_from_json, self._daemon.places), reverse=True)
        undeleted = []
        for place in places:
            if failure := deletion.delete(place):
                undeleted.append((place.path, failure.error))
            else:
                # Ahead of our report, or the next daemon would delete what the user puts there meanwhile.
                params = self._entry.address | {"path": place.path}
                self._link.request("resource.unregister", params, lambda _: None, first=True)
        return undeleted

    def _see_it_recorded(self, verdict: Verdict) -> None:
        """The front has returned; stay until a daemon has stored how the job ended, or none comes."""
        give_up_at = time.monotonic() + self._link.seconds("patience")
        watch, daemon = self._watch, self._daemon
        while True:
            watch.until(lambda: daemon.closed or watch.signalled)
            # Whoever stops every process of the job, as at a shutdown, waits for this one too.
            watch.until(lambda: daemon.closed, _LAST_CHANCE)
            if watch.signalled or not daemon.unstored or time.monotonic() > give_up_at:
                return
            watch.until(lambda: False, _STORE_RETRY)
            daemon.report(verdict, needs_cleanup=False)
