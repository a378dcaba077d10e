"""What the daemon does on a user's behalf. `main` does one errand with that user's rights.

Arguments and results are JSON, so that they are the same on a thread and in a helper process.
"""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

from ..protocol.errors import LedgerError, Refused
from ..protocol.records import Place, ProcessId, Rights
from . import deletion, ending, places


def place_from_json(fields: list[Any]) -> Place:
    place = Place(*fields)
    return place._replace(remains=(place.remains[0], place.remains[1])) if place.remains else place


def locate(path: str, is_dir: bool, client_root: int | None) -> tuple[Place, str | None]:
    place = places.locate(path, is_dir, client_root)
    return place, places.objection(place)


def delete(registered: list[list[Any]]) -> list[deletion.Failure | None]:
    return [deletion.delete(place_from_json(fields)) for fields in registered]


def end(
    known: list[list[Any]], keeper: list[Any] | None, mark: tuple[str, str, int], daemon: int, grace: float
) -> ending.Ended:
    processes = [ProcessId(*fields) for fields in known]
    return ending.end_for_call(processes, ProcessId(*keeper) if keeper else None, mark, daemon, grace)


_ERRANDS: dict[str, Callable[..., object]] = {errand.__name__: errand for errand in (locate, delete, end)}


def perform(order: str) -> str:
    name, arguments = json.loads(order)
    try:
        return json.dumps({"result": _ERRANDS[name](*arguments)})
    except LedgerError as error:
        return json.dumps({"error": error.to_wire()})
    except OSError as error:
        return json.dumps({"error": Refused(f"cannot {name}: {error}").to_wire()})


def _become(rights: Rights) -> None:
    os.setgroups(rights.groups)
    os.setresgid(rights.gid, rights.gid, rights.gid)
    os.setresuid(rights.uid, rights.uid, rights.uid)


def main() -> None:
    # Everything is imported by now: the user may be unable to read this installation.
    _become(Rights(*json.loads(sys.stdin.readline())))
    print(perform(sys.stdin.readline()))
