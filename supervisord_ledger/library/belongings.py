"""A call's processes and temporary paths, for the day the library must clean up without the daemon."""

import os
from typing import Any

from ..processes import deletion, ending, errands, table
from ..protocol.records import ProcessId
from .runtime import log


class Belongings:
    def __init__(self) -> None:
        self.processes: list[ProcessId] = []
        self.places: dict[str, list[Any]] = {}

    def dispose(self, operation_id: str, call_id: str, grace: float) -> None:
        """As the daemon would. Blocks."""
        us = table.look_up(os.getpid())
        mark = (operation_id, call_id, us.start if us else 0)
        if self.processes and ending.end_for_call(self.processes, None, mark, os.getpid(), grace).survivors:
            log.warning("Could not end every process of call %s; its temporary files stay", call_id)
            return
        for place in sorted(map(errands.place_from_json, list(self.places.values())), reverse=True):
            if failure := deletion.delete(place):
                log.warning("Could not delete %s: %s", place.path, failure.error)
