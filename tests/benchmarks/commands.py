"""Whole commands, from start to exit."""

import os
import sys

from support.site import BIN, PROGRAM

from .measuring import Supervisord, daemon, medians, report


def _command(site, *words):
    words = [str(word) for word in words]
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]

    def action():
        assert os.waitpid(os.posix_spawn(words[0], words, site.env, file_actions=quiet), 0)[1] == 0

    return action


def run():
    with daemon() as site:
        ours, bare = (
            _command(site, PROGRAM, "run", "--", "true"),
            _command(site, sys.executable, "-c", "pass"),
        )
        report("`run -- true`", *medians(ours, bare, rounds=100), "`python -c pass`")
        peer = Supervisord(site)
        for _ in range(3):
            site.job("--", "sleep", "3600")
        theirs = _command(site, BIN / "supervisorctl", "-c", peer.config, "status")
        times = medians(_command(site, PROGRAM, "ps", "--json"), theirs, rounds=50)
        report("`ps --json`, three operations", *times, "`supervisorctl status`")
