"""How many of the eight ways of getting away leave nothing running, with each tool at its most thorough."""

import contextlib
import os
import shlex
import signal

from support import escapes
from support.site import BIN, PROGRAM
from support.waiting import until

from .measuring import daemon

_LOOK_AFTER = 4


def _supervisord(site, command):
    (site / "peer.conf").write_text(
        f"[supervisord]\nnodaemon=true\nsilent=true\nchildlogdir={site.path}\n[program:job]\nautorestart=false\n"
        f"command={shlex.join(map(str, command))}\nstartsecs=0\n"
        "stopasgroup=true\nkillasgroup=true\nstopwaitsecs=1\n"
    )
    return [BIN / "supervisord", "-c", site / "peer.conf"]


_TOOLS = {
    "run": lambda site, command: [PROGRAM, "run", "--grace", "1s", "--", *command],
    "timeout": lambda site, command: ["timeout", "-k", "1", "3600", *command],
    "supervisord": _supervisord,
}
_ENDINGS = {
    "asked to stop": lambda tool, command: tool.terminate(),
    "the command is killed": lambda tool, command: os.kill(command, signal.SIGKILL),
    "the tool is killed": lambda tool, command: tool.kill(),
}


def _cleared(tool, ending):
    with daemon() as site:
        ways = escapes.Escapes(escapes.build(site.path), site.path)
        process = site.spawn(*tool(site, ways.command()))
        ending(process, ways.ready())
        with contextlib.suppress(AssertionError):
            until(lambda: not ways.left(), timeout=_LOOK_AFTER)
        return f"{len(ways.ways) - len(ways.left())}/{len(ways.ways)}"


def run():
    for name, ending in _ENDINGS.items():
        ours, *peers = (f"{tool} {_cleared(start, ending)}" for tool, start in _TOOLS.items())
        print(f"| ways cleared: {name} | {ours.split()[1]} | {', '.join(peers)} | |", flush=True)
