"""The daemon under test: starting it, harming it, and asking it."""

import os
import signal
import time

from support.site import PROGRAM, ROOT

from .link import Link


class Host:
    def __init__(self, stage, options, report):
        self._stage, self._options, self._report = stage, options, report
        site = stage.site
        self.folder, self.hooks = site / "daemon", site / "hooks"
        self.folder.mkdir()
        self.hooks.mkdir()
        # Far from any limit that a busy machine could reach: a hang is then always one that a plan chose.
        long = 4 * options.patience
        timing = {"heartbeat_min": 0.5, "heartbeat_max": 0.8, "kill_grace": 0.3, "cleanup_window": 2}
        short = {"retention": {"history": options.retention}, "bus": {"retention": options.retention}}
        site.configure(
            supervisor="chaos.recorder:Recorder",
            timing=timing | {"stale_after": long, "supervisor_stale_after": long},
            **short if options.soak else {},
        )
        self.link = Link(site.socket, "audit", options.patience, resumes=False)
        self.up_since = self.process = self._ending = None
        self.down_until = self._changed_at = time.monotonic()  # when it was last known to be away
        self._resume_at = 0

    def ready(self):
        """Move it on towards serving. True if it can be asked now."""
        now = time.monotonic()
        if self.up_since is None:
            self.down_until = now
        if self.process and (status := self._stage.status(self.process)) is not None:
            if self._ending is None or status not in (0, -self._ending):
                self._report.find("daemon", f"it exited with status {status}")
            self.process = self.up_since = self._ending = None
        if self._resume_at:
            if now < self._resume_at:
                return False
            self._resume_at = 0
            if self.process:
                self.process.send(signal.SIGCONT)
        if self.process is None:
            self._start()
        if self.up_since is None and self._ending is None:
            self._probe()
        if self.up_since is None and now - self._changed_at > self._options.patience:
            raise TimeoutError("the daemon does not stop" if self._ending else "the daemon does not start")
        return self.up_since is not None

    def end(self, number, outage):
        self.process.send(number)
        self.link.close()
        self._ending, self.up_since = number, None
        self.down_until = self._changed_at = time.monotonic()
        self._resume_at = self._changed_at + outage

    def stop(self, seconds):
        self.process.send(signal.SIGSTOP)
        self._resume_at = time.monotonic() + seconds

    @property
    def starting(self):
        return self.process is not None and self.up_since is None and self._ending is None

    def complaints(self):
        with open(self.folder / "output", errors="replace") as log:
            return [line for line in log if '"level":"error"' in line.replace(" ", "") or line[0] != "{"]

    def _start(self):
        site = self._stage.site
        words = [
            PROGRAM,
            "serve",
            "--config",
            site.config,
            "--socket",
            site.socket,
            "--state-dir",
            site.state,
        ]
        env = {"PYTHONPATH": str(ROOT / "tests"), "CHAOS_HOOKS": str(self.hooks)}
        if self._options.sabotage:
            env["CHAOS_SABOTAGE"] = self._options.sabotage
            words[:1] = [os.path.join(os.path.dirname(PROGRAM), "python"), "-m", "chaos.sabotage"]
        self.process = self._stage.execute(self.folder, words, env=env, tied=True)
        self._changed_at = time.monotonic()

    def _probe(self):
        try:
            self.link.call("supervisor.status")
        except TimeoutError:
            raise
        except OSError:
            return
        self.up_since = self.down_until = time.monotonic()
