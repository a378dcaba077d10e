"""The `ledger-supervisor` command.

Each command is a module with `configure(parser)` and `run(args) -> int`, imported only when it is
used. Its docstring is its help; `EXAMPLES` ends it.
"""

import io
import os
import sys
from types import ModuleType

from ..protocol import statuses
from ..protocol.errors import DaemonUnavailable, LedgerError
from .parsing import PROGRAM, Parser, complain

COMMANDS = {
    "run": "run a command under supervision",
    "ps": "list the operations and their call trees",
    "show": "tell what one operation did and why it ended",
    "kill": "abort an operation and wait for its cleanup",
    "wait": "wait for an operation and exit with its status",
    "logs": "print an operation's log, or a detached job's output",
    "update": "report status or progress from inside a call",
    "temp": "register a temporary path from inside a call",
    "bus": "send and read messages between agents",
    "lease": "claim, renew and release tasks",
    "status": "print the supervisor's heartbeat record",
    "serve": "run the daemon in the foreground",
    "install": "install the systemd units and a config file",
    "uninstall": "remove the systemd units",
    "check-config": "check a config file and print the effective settings",
    "completion": "print the completion script for bash, zsh or fish",
}

_OVERVIEW = f"""\
usage: {PROGRAM} [--socket PATH] COMMAND [OPTIONS]

Supervise work that spreads over many processes, and leave nothing behind.

commands:
{{commands}}

examples:
  {PROGRAM} run --timeout 10m -- make test
  {PROGRAM} ps
  {PROGRAM} kill a1b2c3d4

`{PROGRAM} COMMAND --help` tells more; `--version` prints the version."""


def main(argv: list[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # `--socket PATH` may come before the command too.
    leading = 2 if words[:1] == ["--socket"] else int(bool(words) and words[0].startswith("--socket="))
    name = words.pop(leading) if len(words) > leading else None
    if name == "help" and words[leading:]:
        name, words = words[leading], ["--help"]
    if name not in COMMANDS:
        return _without_command(name)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a locale that cannot spell users' text
    try:
        status = _run_command(name, words)
        if sys.stdout:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return statuses.ABORTED
    except BrokenPipeError:
        # The reader has seen enough. Without this, Python complains again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return statuses.SIGNAL_BASE + 13
    return status


def _own_error(name: str) -> int | None:
    """`run` and `wait` pass a job's status on, so their own errors need one that jobs do not use."""
    return statuses.OUR_ERROR if name in ("run", "wait") else None


def load(name: str) -> tuple[ModuleType, Parser]:
    module = __import__(f"{__name__}.{name.replace('-', '_')}", fromlist=["run"])
    parser = Parser(name, module.__doc__ or "", module.EXAMPLES, _own_error(name) or statuses.USAGE)
    module.configure(parser)
    return module, parser


def _run_command(name: str, words: list[str]) -> int:
    module, parser = load(name)
    args = parser.parse_args(words)
    try:
        status: int = module.run(args)
    except LedgerError as error:
        complain(str(error))
        return (
            statuses.OUR_ERROR
            if isinstance(error, DaemonUnavailable)
            else _own_error(name) or statuses.REFUSED
        )
    return status


def _without_command(word: str | None) -> int:
    overview = _OVERVIEW.format(commands="\n".join(f"  {name:14}{what}" for name, what in COMMANDS.items()))
    if word in ("--version", "-V"):
        from ..protocol.version import __version__

        print(PROGRAM, __version__)
        return 0
    if word in ("--help", "-h", "help"):
        print(overview)
        return 0
    if word is None:
        print(overview, file=sys.stderr)
    else:
        complain(f"{word!r} is not a command; choose from {', '.join(COMMANDS)}")
    return statuses.USAGE
