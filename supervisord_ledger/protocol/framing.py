"""One JSON text a line, within the limits of size, nesting and number of values."""

import json
import os
import time
from typing import Any, NoReturn

from .errors import LimitExceeded, ParseError

Json = dict[str, Any]

PROTOCOL_VERSION = 1
MAX_LINE_BYTES = 16 * 1024 * 1024
MAX_DEPTH = 100
MAX_VALUES = 500_000  # tiny ones take some thirty times their text in memory, and long to read


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON number")


# ASCII output carries even the lone surrogates that stand for a file name's odd bytes.
to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
_from_json = json.JSONDecoder(parse_constant=_refuse_constant).decode


def new_message_id() -> str:
    """Rising with time, so that each new one lands near the end of an index."""
    return f"{time.time_ns():016x}{os.urandom(6).hex()}"


def encode(message: object) -> bytes:
    return to_json(message).encode() + b"\n"


def request(method: str, params: Json, request_id: int | str | None = None) -> bytes:
    """A request, or a notification if it has no id."""
    message: Json = {"jsonrpc": "2.0", "method": method, "params": params}
    if request_id is not None:
        message["id"] = request_id
    return encode(message)


def parse(line: bytes) -> Any:
    """Without the limits, for what the daemon sends. Raises ValueError."""
    return _from_json(line.decode())


def check(line: bytes) -> None:
    """Raise what the daemon would: it cannot tell which request it refused if it could not read the line."""
    if len(line) > MAX_LINE_BYTES:
        raise LimitExceeded("the message is over 16 MiB")
    _check_values(line)
    if _may_be_too_deep(line):
        decode(line)


def decode(line: bytes) -> Any:
    _check_values(line)
    too_deep = f"the message is nested deeper than {MAX_DEPTH}"
    try:
        value = parse(line)
    except RecursionError:
        raise LimitExceeded(too_deep) from None
    except ValueError as error:
        raise ParseError(f"the line is not JSON in UTF-8: {error}") from None
    if _may_be_too_deep(line) and _is_too_deep(value):
        raise LimitExceeded(too_deep)
    return value


def _check_values(line: bytes) -> None:
    """Without parsing: each value but the outermost follows a comma or an opening bracket."""
    if len(line) <= MAX_VALUES or _count_marks(line) <= MAX_VALUES:
        return
    plain = line.replace(b"\\\\", b"").replace(b'\\"', b"")
    # A value and its name have four quotes at most. Every second piece lies inside a string.
    if plain.count(b'"') > 4 * MAX_VALUES or _count_marks(b"".join(plain.split(b'"')[::2])) > MAX_VALUES:
        raise LimitExceeded(f"the message holds more than {MAX_VALUES:,} values")


def _count_marks(text: bytes) -> int:
    return text.count(b",") + text.count(b"[") + text.count(b"{")


def _may_be_too_deep(line: bytes) -> bool:
    return len(line) > 2 * MAX_DEPTH and line.count(b"{") + line.count(b"[") > MAX_DEPTH


def _is_too_deep(value: object) -> bool:
    level = [value]
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
        if not level:
            return False
    return True


class LineSplitter:
    """Cuts a byte stream into lines. A line over `limit` is dropped as it arrives and comes out as None."""

    def __init__(self, limit: float = MAX_LINE_BYTES) -> None:
        self._limit = limit
        self._partial = bytearray()
        self._dropping = False

    def __len__(self) -> int:
        return len(self._partial)

    def feed(self, data: bytes) -> list[bytes | None]:
        lines: list[bytes | None] = []
        *ends, rest = data.split(b"\n")
        for line in ends:
            if self._partial:
                line = bytes(self._partial) + line
                self._partial.clear()
            if self._dropping:
                self._dropping = False
            elif len(line) > self._limit:
                lines.append(None)
            elif line and not line.isspace():
                lines.append(line)
        if not self._dropping:
            self._partial += rest
            if len(self._partial) > self._limit:
                self.drop_partial()
                lines.append(None)
        return lines

    def drop_partial(self) -> None:
        """Forget the unfinished line, and the rest of it when it comes."""
        self._partial.clear()
        self._dropping = True
