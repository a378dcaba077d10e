"""Tell what one operation did, live or ended, and why it ended."""

import argparse
from collections.abc import Iterator

from ..protocol.framing import Json
from ..protocol.text import printable
from . import display
from .asking import find_operation, print_json
from .parsing import Parser

EXAMPLES = ["show a1b2c3d4", "show nightly --json"]


def configure(parser: Parser) -> None:
    parser.add_operation()
    parser.add_argument("--json", action="store_true", help="the whole document")


def run(args: argparse.Namespace) -> int:
    link, address = find_operation(args)
    operation = link.call("operation.get", address | {"usage": True})
    if args.json:
        print_json(operation)
        return 0
    ended, status = operation["removalTimestamp"], operation["exitStatus"]
    lasted = display.lifetime(operation["startTime"], ended)
    display.print_fields(
        [
            ("Operation", operation["operationId"]),
            ("Name", operation["description"]),
            ("Key", operation["key"]),
            ("State", operation["operationState"] + (" (aborted)" if operation["aborted"] else "")),
            ("Why", operation["reason"]),
            ("Exit status", str(status) if ended else None),
            (
                "Started",
                f"{operation['startTime']} by {operation['initiatorId']}, {'ran' if ended else 'up'} {lasted}",
            ),
            ("Output", operation["outputPath"]),
            *(("Temporary", _temporary(each)) for each in operation["tempResources"]),
        ]
    )
    calls = operation["endedCalls"] + operation["callFrames"]
    if calls:
        print()
    for branches, call in display.tree(calls):
        lasted = display.lifetime(call["startTime"], call.get("endTime"))
        name = call["description"] or call["callId"]
        print(printable(f"{branches}{name}  [{display.state_of(call)}, pid {call['pid']}, {lasted}]"))
        margin = branches.replace("├─", "│ ").replace("└─", "  ")
        for line in _details(call):
            print(printable(f"{margin}   {line}"))
    if hidden := operation["endedCallCount"] - len(operation["endedCalls"]):
        print(f"({hidden} earlier calls are not shown)")
    return 0


def _temporary(resource: Json) -> str:
    return str(resource["path"]) + (f" (not deleted yet: {resource['error']})" if resource["error"] else "")


def _details(call: Json) -> Iterator[str]:
    if call["status"] or call["progress"] is not None:
        done = None if call["progress"] is None else f"{call['progress']:.0%}"
        yield f"status: {', '.join(filter(None, [call['status'], done]))}"
    if "outcome" not in call:
        return
    if call["outcome"] != "ended" and call["originCallId"] == call["callId"]:
        yield call["reason"]
    if call["killed"]:
        yield "ended " + ", ".join(f"{each['name']} ({each['pid']})" for each in call["killed"])
    if call["deleted"]:
        yield f"deleted {', '.join(call['deleted'])}"
    for each in call["undeleted"]:
        yield f"could not delete {each['path']}: {each['error']}"
    if call["unansweredBy"]:
        yield f"pid {call['unansweredBy']} did not answer the request to clean up"
    if call["blockedBy"]:
        yield f"could not end pid {', '.join(map(str, call['blockedBy']))}"
