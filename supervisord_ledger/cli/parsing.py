"""What the commands' argument parsers share."""

import argparse
import sys
from typing import NoReturn

from ..protocol.durations import parse_duration
from ..protocol.text import printable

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
            epilog="examples:\n" + "\n".join(f"  {PROGRAM} {example}" for example in examples),
            # A given width spares argparse the import of shutil, which `run` would feel.
            formatter_class=lambda prog: argparse.RawDescriptionHelpFormatter(prog, width=100),
            allow_abbrev=False,
        )
        self._usage_status = usage_status

    def error(self, message: str) -> NoReturn:
        complain(f"{message} (see `{self.prog} --help`)")
        sys.exit(self._usage_status)

    def add_socket(self) -> None:
        self.add_argument("--socket", metavar="PATH", help="the daemon's socket (default: found by itself)")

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
