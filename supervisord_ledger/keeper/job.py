"""What `run` was asked to do."""

from collections.abc import Sequence

from ..protocol.text import shorten, well_formed

_NAME_WIDTH = 60


def describe_command(command: Sequence[str]) -> str:
    words = (f"'{word}'" if not word or len(word.split()) != 1 else word for word in command[:_NAME_WIDTH])
    return shorten(" ".join(well_formed(" ".join(words)).split()), _NAME_WIDTH)


class Job:
    """The parser of `run` fills these in."""

    command: Sequence[str] = ()
    socket: str | None = None
    op_id: str | None = None
    name: str | None = None
    key: str | None = None
    queue = False
    timeout: float | None = None
    grace: float | None = None
    stale_after: float | None = None
    temp: Sequence[str] = ()
    temp_dir: Sequence[str] = ()
    health_cmd: str | None = None
    cleanup_cmd: str | None = None
    contain = False
    die_with_parent = False
    keep_leftovers = False
    detach = False

    parent: int | None = None  # a pidfd of the process whose death crashes the call
    output_path: str | None = None
