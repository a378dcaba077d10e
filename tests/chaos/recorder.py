"""The daemon's Supervisor. It writes each hook to a file named after the operation."""

import os

from supervisord_ledger import Supervisor

from .evidence import append


def _record(hook, info, handle):
    append(f"{os.environ['CHAOS_HOOKS']}/{info.operation_id}", hook, info.call_id, handle)


class Recorder(Supervisor):
    """Some hooks block and some are async, so that both ways of hosting them are in use."""

    async def on_call_started(self, info):
        handle = os.urandom(4).hex()
        _record("started", info, handle)
        return handle

    async def on_call_cleanup(self, info):
        _record("cleanup", info, info.supervisor_handle)

    async def on_call_ended(self, info):
        _record("ended", info, info.supervisor_handle)

    def on_call_crashed(self, info):
        _record("crashed", info, info.supervisor_handle)
