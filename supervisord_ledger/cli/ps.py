"""List the operations and their call trees.

BEAT is the time since the call's last healthy answer. CPU and MEM cover all of its processes.
"""

import argparse
import os
import time

from ..client.link import Link
from ..protocol.framing import Json
from . import display
from .asking import connect, print_json
from .parsing import Parser

EXAMPLES = ["ps", "ps --all", "ps --json | jq -r '.[].operationId'"]

_ENDED_SHOWN = 1000
_REFRESH = 1.0
_HEADER = ["ID", "NAME", "STATE", "PID", "AGE", "BEAT", "CPU", "MEM", "DONE", "STATUS"]
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def configure(parser: Parser) -> None:
    parser.add_argument(
        "--all", "-a", action="store_true", help=f"add the last {_ENDED_SHOWN} that have ended"
    )
    parser.add_argument("--json", action="store_true", help="an array of operations")
    parser.add_argument("--watch", "-w", action="store_true", help="draw again each second, until Ctrl-C")
    parser.add_socket()


def run(args: argparse.Namespace) -> int:
    link = connect(args)
    while True:
        _draw(link, args)
        if not args.watch:
            return 0
        again = time.monotonic() + _REFRESH
        while (left := again - time.monotonic()) > 0:
            link.wait(left)


def _draw(link: Link, args: argparse.Namespace) -> None:
    params = {"ended": _ENDED_SHOWN if args.all else 0, "usage": True}
    operations = link.call("operation.list", params)["operations"]
    if args.watch and os.isatty(1):
        print(_CLEAR_SCREEN, end="")
    if args.json:
        print_json(operations)
    elif operations:
        rows = [row for operation in operations for row in _rows(operation)]
        print(display.table([_HEADER, *rows], flexible=(1, 9)))
    else:
        print("No operations." if args.all else "Nothing is running. `ps --all` adds what has ended.")
    print(end="", flush=True)


def _rows(operation: Json) -> list[list[str]]:
    notes = [operation["reason"]]
    if not operation["removalTimestamp"]:
        notes.insert(0, operation["key"] and f"key {operation['key']}")
    heading = [
        operation["operationId"][-8:],
        operation["description"] or operation["initiatorId"],
        "aborted" if operation["aborted"] and operation["removalTimestamp"] else operation["operationState"],
        "",
        display.lifetime(operation["startTime"], operation["removalTimestamp"]),
        *[""] * 4,
        "; ".join(filter(None, notes)),
    ]
    return [heading, *(_call_row(branches, call) for branches, call in display.tree(operation["callFrames"]))]


def _call_row(branches: str, call: Json) -> list[str]:
    blocked = call.get("blockedBy") and f"waits for pid {', '.join(map(str, call['blockedBy']))}"
    measured = call.get("processes")
    return [
        "",
        branches + (call["description"] or call["callId"]),
        display.state_of(call),
        str(call["pid"]),
        display.ago(call["startTime"]),
        display.ago(call["lastHeartbeat"]),
        f"{call['cpuPercent']:.0f}%" if measured else "",
        display.size(call["memoryBytes"]) if measured else "",
        "" if call["progress"] is None else f"{call['progress']:.0%}",
        "; ".join(filter(None, [call["key"] and f"key {call['key']}", blocked or call["status"]])),
    ]
