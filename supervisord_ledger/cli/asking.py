"""What the commands that talk to the daemon share."""

import argparse
import json
import os

from ..client.link import Link
from ..protocol import paths
from ..protocol.errors import OperationNotFound, Refused
from ..protocol.framing import Json
from ..protocol.text import well_formed


def connect(args: argparse.Namespace) -> Link:
    return Link("cli", args.socket)


def connect_as_agent(args: argparse.Namespace) -> Link:
    return Link(args.agent or well_formed(os.environ.get("LEDGER_AGENT", "")) or "cli", args.socket)


def find_operation(args: argparse.Namespace) -> tuple[Link, Json]:
    """The link, and the parameters that name the operation the user means."""
    if not args.id:
        raise Refused("the operation's id is empty")
    link = connect(args)
    try:
        return link, link.call("operation.find", {"id": well_formed(args.id)})
    except OperationNotFound as error:
        raise Refused(f"{error}; `ps --all` with --key or --name finds one that has ended") from None


def enclosing_call() -> Json:
    operation_id, call_id = os.environ.get(paths.OPERATION_VARIABLE), os.environ.get(paths.CALL_VARIABLE)
    if not operation_id or not call_id:
        raise Refused(
            f"this works only inside a call: {paths.OPERATION_VARIABLE} or {paths.CALL_VARIABLE} is not set"
        )
    return {"operationId": well_formed(operation_id), "callId": well_formed(call_id)}


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def still_held(pids: list[int]) -> str:
    return (
        f"cannot end pid {', '.join(map(str, pids))}; the operation's keys and temporary files stay held"
        " until it exits or answers, or until `kill --force`"
    )
