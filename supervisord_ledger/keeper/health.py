"""Answering health checks, by --health-cmd if there is one."""

import time

from ..client.link import Answer
from .children import Environment, Shell
from .watch import Watch


class Health:
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._script: str | None = None
        self._waiting: list[Answer] = []

    def use(self, script: str | None, environment: Environment, limit: float) -> None:
        self._script, self._environment, self._limit = script, environment, limit

    def check(self, answer: Answer) -> None:
        """One script runs at a time, and answers every check that came meanwhile."""
        watch = self._watch
        if self._script is None or watch.command.paused:
            answer(True)
            return
        self._waiting.append(answer)
        if watch.shell is None:
            watch.shell = Shell(self._script, self._environment, quiet=True)
        elif time.monotonic() - watch.shell.started_at > self._limit:
            watch.shell.kill()

    def look(self) -> None:
        shell = self._watch.shell
        if self._waiting and shell and shell.status is not None:
            self._watch.shell = None
            self._answer_all(shell.status == 0)

    def stop(self) -> None:
        self._script = None
        self._answer_all(True)
        if shell := self._watch.shell:
            shell.kill()
            self._watch.until(lambda: shell.status is not None, 1)

    def _answer_all(self, healthy: bool) -> None:
        while self._waiting:
            self._waiting.pop(0)(healthy)
