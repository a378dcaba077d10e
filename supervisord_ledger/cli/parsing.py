"""What the commands' argument parsers share."""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NoReturn, cast

from ..protocol.durations import parse_duration
from ..protocol.text import printable, well_formed

PROGRAM = "ledger-supervisor"


def complain(message: str) -> None:
    """One line on stderr."""
    if sys.stderr:
        print(f"{PROGRAM}: {printable(message)}", file=sys.stderr, flush=True)


class Parser(argparse.ArgumentParser):
    def __init__(self, name: str, description: str, examples: list[str], usage_status: int) -> None:
        super().__init__(
            prog=f"{PROGRAM} {name}",
            description=description,
            epilog="\n".join(["examples:", *(f"  {PROGRAM} {each}" for each in examples)])
            if examples
            else None,
            # A given width spares argparse the import of shutil, which `run` would feel.
            formatter_class=lambda prog: argparse.RawDescriptionHelpFormatter(prog, width=100),
            allow_abbrev=False,
        )
        self._usage_status = usage_status
        self._actions_parser: Any = None

    def error(self, message: str) -> NoReturn:
        complain(f"{message} (see `{self.prog} --help`)")
        sys.exit(self._usage_status)

    def add_socket(self) -> None:
        self.add_argument("--socket", metavar="PATH", help="the daemon's socket (default: found by itself)")

    def add_action(self, name: str, about: str, act: Callable[..., None]) -> "Parser":
        """A subcommand that acts as an agent."""
        if self._actions_parser is None:
            self.add_socket()
            self._actions_parser = self.add_subparsers(
                metavar="ACTION",
                required=True,
                parser_class=cast(
                    Any, lambda prog, **_: Parser(prog.partition(" ")[2], "", [], self._usage_status)
                ),
            )
        action: Parser = self._actions_parser.add_parser(name, help=about)
        action.description = f"{about.capitalize()}."
        action.set_defaults(act=act)
        action.add_argument("--as", dest="agent", metavar="AGENT", type=well_formed, help="the agent's name")
        action.add_argument("--json", action="store_true", help="print JSON")
        action.add_argument("--socket", metavar="PATH", default=argparse.SUPPRESS, help="the daemon's socket")
        return action

    def add_operation(self) -> None:
        self.add_argument("id", metavar="ID", help="an operation's id, a prefix or suffix of it, or its key")
        self.add_socket()


def duration(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def positive_duration(text: str) -> float:
    seconds = duration(text)
    if seconds < 0.001:
        raise argparse.ArgumentTypeError(f"{text!r} is too short; the least is 1ms")
    return seconds
