"""The loop: keep scenes going, deal out faults, audit what has ended."""

import itertools
import random
import signal
import time
from signal import SIGKILL, SIGSTOP, SIGTERM

from .audit import Audit
from .gauges import Gauges
from .host import Host
from .scene import Scene
from .stage import Stage

_TICK = 0.05
_AUDIT_EVERY = 0.25
_PROGRESS_EVERY = 60
_MOST_AT_ONCE = 8  # faults that a late tick makes up for
_MOST_FINDINGS = 50
_VERBS = {SIGKILL: "kill", SIGTERM: "term", SIGSTOP: "stop"}
_ROLE_WEIGHTS = {"participant": 2, "front": 4, "keeper": 4, "command": 1}


class Driver:
    def __init__(self, site, options, report):
        self._options, self._report = options, report
        self._random = random.Random(options.seed)
        self._stage = Stage(site)
        self._host = Host(self._stage, options, report)
        self._audit = Audit(self._stage, self._host, options, report)
        self._gauges = Gauges(options.duration) if options.soak else None
        for name in ("scenes", "witnesses", "bystander"):
            (site / name).mkdir()
        # Every scene runs in its process group, as a job does in its caller's.
        self._bystander = self._stage.execute(site / "bystander", ["sleep", "infinity"], tied=True)
        self._scenes, self._numbers = [], itertools.count(1)
        self._audit_at = self._daemon_fault_at = 0
        self._daemon_faults = itertools.cycle(
            (SIGSTOP,) if options.soak else (SIGKILL, SIGSTOP, SIGTERM, SIGKILL)
        )

    def run(self):
        try:
            self._await_daemon()
            self._rampage()
            while self._scenes and not self._has_seen_enough():
                self._tick()
            if not self._scenes:
                self._finish()
        except TimeoutError as error:
            self._report.find("stuck", str(error))
        except ConnectionError as error:
            self._report.find("daemon", str(error))
        finally:
            for line in self._host.complaints()[:10]:
                self._report.find("daemon", line.strip())
            self._report.keep_log(self._host.folder / "output")

    def _has_seen_enough(self):
        return self._report.findings.total() >= (1 if self._options.first else _MOST_FINDINGS)

    def _rampage(self):
        options, faults = self._options, self._report.faults
        began = last = told = time.monotonic()
        owed = 0
        while (
            faults.total() < options.faults
            and last - began < options.duration
            and not self._has_seen_enough()
        ):
            if self._tick():
                while len(self._scenes) < options.scenes:
                    self._scenes.append(Scene(self._stage, next(self._numbers), options, self._bystander.pid))
                if self._gauges:
                    self._gauges.sample(self._host.process.pid, self._stage.site.state)
            now = time.monotonic()
            owed, last = min(owed + (now - last) * options.rate, _MOST_AT_ONCE), now
            self._harm_daemon(now)
            if owed >= 1:
                owed -= self._harm_scenes(min(int(owed), options.faults - faults.total()))
            if now - told > _PROGRESS_EVERY:
                told = now
                print(f"{faults.total()} faults after {now - began:.0f} s", flush=True)

    def _tick(self):
        """True if the daemon is there."""
        time.sleep(_TICK)
        now = time.monotonic()
        if due := [scene for scene in self._scenes if scene.resume_at and scene.resume_at <= now]:
            processes = self._stage.processes()
            for scene in due:
                scene.resume(processes[str(scene.folder)])
        if (status := self._stage.status(self._bystander)) is not None:
            self._report.find("bystander", f"a process in the scenes' group ended with status {status}")
            self._bystander = self._stage.execute(self._bystander.folder, ["sleep", "infinity"], tied=True)
        ready = self._host.ready()
        if ready and now >= self._audit_at:
            self._scenes = self._audit.look(self._scenes)
            self._audit_at = time.monotonic() + _AUDIT_EVERY
        return ready

    def _harm_scenes(self, count):
        processes, chance = self._stage.processes(), self._random
        targets = [
            (scene, process, scene.role(process))
            for scene in self._scenes
            if not scene.sheltered
            for process in processes[str(scene.folder)]
        ]
        if not targets:
            return 0
        # A scene that has not got going yet is hit less often, or few would ever get far.
        going = {scene: 1 if (scene.folder / "notes").exists() else 0.15 for scene in self._scenes}
        weights = [_ROLE_WEIGHTS[role] * going[scene] for scene, _, role in targets]
        dealt = 0
        for scene, process, role in chance.choices(targets, weights, k=count):
            number = chance.choice((SIGKILL, SIGKILL, SIGTERM, SIGSTOP, SIGSTOP))
            if number != SIGSTOP and not scene.may_kill(role):
                number = SIGSTOP
            if number == SIGKILL and role == "keeper" and not scene.plan.unmarked and chance.random() < 0.3:
                role = "fronts and keepers"
                both = [each for other, each, its in targets if other is scene and its in ("front", "keeper")]
                hit = sum(scene.strike(each, which) for which in (SIGSTOP, SIGKILL) for each in both)
            else:
                hit = scene.strike(process, number)
            if hit:
                dealt += 1
                self._report.faults[f"{_VERBS[number]} {role}"] += 1
                if number == SIGSTOP or role == "fronts and keepers":
                    pause = chance.choice((0.1, 0.3, 0.5, 1, 3))  # the longest outlasts `cleanup_window`
                    scene.resume_at = scene.resume_at or time.monotonic() + pause
        return dealt

    def _harm_daemon(self, now):
        host, chance = self._host, self._random
        if host.starting and not self._options.soak and chance.random() < 0.005:
            host.end(SIGKILL, 0)
            self._report.faults["kill starting daemon"] += 1
        if host.up_since is None:
            return
        if not self._daemon_fault_at:
            self._daemon_fault_at = now + chance.uniform(0.1, 2) * self._options.daemon_every
        if now >= self._daemon_fault_at:
            self._daemon_fault_at = 0
            if (number := next(self._daemon_faults)) == SIGSTOP:
                host.stop(chance.uniform(0.1, 1))
            else:
                host.end(number, chance.choice((0, 0, 0.5)))
            self._report.faults[f"{_VERBS[number]} daemon"] += 1

    def _await_daemon(self):
        while not self._tick():
            pass

    def _finish(self):
        self._await_daemon()
        if self._gauges:
            self._gauges.judge(self._report)
        else:
            self._host.end(SIGKILL, 0)
            self._await_daemon()
        deadline = time.monotonic() + self._options.patience
        while left := self._remains():
            if time.monotonic() > deadline:
                self._report.find("stuck", f"with every scene over, there still is {left}")
                break
            time.sleep(_TICK)
        self._audit.look_back()
        self._host.process.send(signal.SIGTERM)

    def _remains(self):
        ours = (self._host.process, self._bystander)
        processes = [each for found in self._stage.processes().values() for each in found if each not in ours]
        return processes or self._host.link.call("operation.list")["operations"]
