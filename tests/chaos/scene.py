"""A scene is one operation and all who take part in it, in a folder of their own."""

import signal
import time
from functools import partial

from . import evidence, library_actor, scripts, wire_actor
from .plan import Plan

_KINDS = {"wire": 6, "run": 3, "library": 1}
_ROLES = {"ledger-keeper": "keeper", "ledger-detached": "keeper", "ledger-supervis": "front"}


class Scene:
    def __init__(self, stage, number, options, group):
        self._stage = stage
        self.name = f"scene-{number}"
        self.folder = stage.site / "scenes" / self.name
        self.folder.mkdir()
        self.plan = plan = Plan(options.seed, self.name, "initiator")
        self.kind = plan.choices(list(_KINDS), list(_KINDS.values()))[0]
        self.sheltered = plan.chance(0.1)  # no fault is aimed at it
        self.began = time.monotonic()
        self.waited = 0  # seconds with a daemon, since the last fault
        self.history, self.statuses = [], {}
        self.shot = set()
        self.harmed = self.examined = False
        self.resume_at = None
        self._contained, self._in_force = set(), set()
        if self.kind == "run":
            words = scripts.run_line(plan, 2)
            self.history.append(" ".join(words))
            self.initiator = stage.execute(self.folder, words, group=group)
        else:
            actor = wire_actor if self.kind == "wire" else library_actor
            self.initiator = stage.fork(
                self.folder, partial(actor.initiate, plan, 4 * options.patience), group=group
            )
        self.participants = [self.initiator]
        for guest in range(plan.choice((0, 0, 1, 2))):
            contained = plan.chance(0.5)
            visit = partial(
                wire_actor.visit, Plan(options.seed, self.name, guest), 4 * options.patience, contained
            )
            self.participants.append(stage.fork(self.folder, visit, group=group))
            if contained:
                self._contained.add(self.participants[-1])

    def notes(self):
        return evidence.read(self.folder / "notes")

    def participants_gone(self):
        for process in self.participants:
            if process not in self.statuses and (status := self._stage.status(process)) is not None:
                self.statuses[process] = status
        return len(self.statuses) == len(self.participants)

    def role(self, process):
        if process == self.initiator and self.kind == "run":
            return "front"
        if process in self.participants:
            return "participant"
        return _ROLES.get(process.name, "command")

    def may_kill(self, role):
        """With a front and its keeper both dead, a descendant without the marker is known to escape."""
        return not (self.plan.unmarked and self.shot and self.kind != "wire" and role != "participant")

    def strike(self, process, number):
        description = f"{signal.Signals(number).name} to {process.name} {process.pid}"
        # A second one would change nothing, and must not count as a fault.
        if {(process, number), (process, signal.SIGKILL)} & self._in_force or not process.send(number):
            return False
        self._in_force.add((process, number))
        self.waited = 0
        self.history.append(f"{time.strftime('%H:%M:%S', time.gmtime())}+{time.time() % 1:.3f} {description}")
        if number != signal.SIGSTOP:
            self.shot.add(process)
            self.harmed |= process not in self._contained
        return True

    def resume(self, processes):
        """All of them, as a shell's `fg` does: a front stops along with its command."""
        self.resume_at = None
        for process in processes:
            self._in_force.discard((process, signal.SIGSTOP))
            process.send(signal.SIGCONT)
