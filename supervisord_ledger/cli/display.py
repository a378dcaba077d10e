"""Laying text out for a terminal. Everything printed passes through `printable`."""

import os
import time
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import datetime

from ..protocol.durations import format_age
from ..protocol.framing import Json
from ..protocol.text import printable

_DEEPEST_INDENT = 40
_NARROWEST_COLUMN = 12


def moment(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def ago(text: str) -> str:
    return format_age(time.time() - moment(text))


def lifetime(start: str, end: str | None) -> str:
    return format_age(moment(end) - moment(start)) if end else ago(start)


def size(number: float) -> str:
    for unit in "KMG":
        number /= 1024
        if number < 1000:
            return f"{number:.1f}{unit}" if number < 10 else f"{number:.0f}{unit}"
    return f"{number / 1024:.1f}T"


def state_of(call: Json) -> str:
    if call.get("endTime"):
        return "stopped" if call["outcome"] == "cleanedUp" else str(call["outcome"])
    if call.get("blockedBy"):
        return "blocked"
    return (
        "paused" if call.get("paused") else "cleanup" if call["state"] == "cleaningUp" else str(call["state"])
    )


def tree(calls: list[Json]) -> Iterator[tuple[str, Json]]:
    """Each call after its parent, with the branches that lead to it."""
    known = {call["callId"] for call in calls}
    children: dict[str | None, list[Json]] = {}
    for call in sorted(calls, key=lambda call: call["startTime"]):
        children.setdefault(call["parentCallId"] if call["parentCallId"] in known else None, []).append(call)

    def below(parent: str | None, indent: str) -> list[tuple[str, Json, bool]]:
        return [(indent, call, index == 0) for index, call in enumerate(reversed(children.pop(parent, [])))]

    waiting = below(None, "")
    while waiting:
        indent, call, last = waiting.pop()
        yield indent + ("└─ " if last else "├─ "), call
        waiting += below(call["callId"], (indent + ("   " if last else "│  "))[: 3 * _DEEPEST_INDENT])


def print_fields(fields: Sequence[tuple[str, str | None]]) -> None:
    shown = [(name, value) for name, value in fields if value]
    width = max(len(name) for name, _ in shown)
    for name, value in shown:
        print(f"{name:{width}}  {printable(value)}")


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )


def _fit(text: str, width: int) -> str:
    if _width(text) > width:
        text = text[:width]
        while _width(text) >= width:
            text = text[:-1]
        text += "…"
    return text + " " * (width - _width(text))


def table(rows: list[list[str]], flexible: Sequence[int]) -> str:
    """Aligned columns. On a terminal, the `flexible` ones shrink until a row fits."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    if os.isatty(1) and (room := os.get_terminal_size(1).columns):
        while sum(widths) + 2 * (len(widths) - 1) > room:
            widest = max(flexible, key=widths.__getitem__)
            if widths[widest] <= _NARROWEST_COLUMN:
                break
            widths[widest] -= 1
    return "\n".join("  ".join(map(_fit, row, widths)).rstrip() for row in rows)
