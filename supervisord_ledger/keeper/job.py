"""What `run` was asked to do."""

from collections.abc import Sequence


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
