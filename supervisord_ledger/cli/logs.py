"""Print what a job started with `run --detach` wrote to stdout and stderr."""

import argparse
import fcntl
import os
import stat
import sys
import time
from typing import BinaryIO

from ..protocol.errors import LedgerError, Refused
from ..protocol.framing import Json
from .asking import find_operation
from .parsing import Parser

EXAMPLES = ["logs a1b2c3d4", "logs reindex --follow"]

_POLL = 0.1
_LAST_WORDS = 2.0  # no longer, since a spared leftover may keep the file open for good


def configure(parser: Parser) -> None:
    parser.add_operation()
    parser.add_argument("--follow", "-f", action="store_true", help="go on until the operation ends")


def run(args: argparse.Namespace) -> int:
    link, address = find_operation(args)
    with _open_output(link.call("operation.get", address)) as output:
        ended: list[Json | LedgerError] = []
        if args.follow:
            link.request("operation.wait", address, ended.append)
            while not ended:
                _copy(output)
                link.wait(_POLL)
            _await_last_words(output)
        _copy(output)
    if ended and isinstance(ended[0], LedgerError):
        raise ended[0]
    return 0


def _open_output(operation: Json) -> BinaryIO:
    path = operation["outputPath"]
    if path is None:
        raise Refused(f"operation {operation['operationId']} was not detached, so its output was not kept")
    try:
        fd = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY)
    except OSError as error:
        raise Refused(f"cannot read {path}: {error.strerror}") from None
    # The path is the job owner's word, and root may be the reader.
    found = os.fstat(fd)
    if not stat.S_ISREG(found.st_mode) or found.st_uid != operation["uid"]:
        raise Refused(f"{path} is not a file of the job's owner")
    return open(fd, "rb", buffering=0)


def _await_last_words(output: BinaryIO) -> None:
    """`run` says why it stopped the job just after the operation's end. The writers hold a lock."""
    deadline = time.monotonic() + _LAST_WORDS
    while time.monotonic() < deadline:
        try:
            return fcntl.flock(output, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            _copy(output)
            time.sleep(_POLL / 10)
    return None


def _copy(output: BinaryIO) -> None:
    while chunk := output.read(65536):
        sys.stdout.buffer.write(chunk)
    sys.stdout.buffer.flush()
