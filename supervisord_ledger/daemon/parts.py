"""The daemon's parts, wired together. Listeners hear an event in the order they are made here."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from ..ledger.model import Call
from ..store.store import Store
from ..supervisor import Supervisor
from .archive import Archive
from .arrivals import Arrivals
from .bus import Bus
from .census import Census
from .chronicle import Chronicle
from .cleanup import Cleanup
from .core import Core
from .errands import Errands
from .file_views import FileViews
from .heartbeats import Heartbeats
from .hooks import Hooks
from .key_queue import KeyQueue
from .leasing import Leasing
from .replies import Reply
from .sessions import Sessions
from .temporaries import Temporaries
from .terminator import Terminator
from .transcripts import Transcripts

if TYPE_CHECKING:
    from .federation.cluster import Cluster


class Daemon:
    def __init__(self, core: Core, store: Store, supervisor: Supervisor, *, on_demand: bool = False) -> None:
        self.core = core
        self.book = core.book
        self.store = store
        self.supervisor_id = str(supervisor.supervisor_id)
        self.on_demand = on_demand
        self.started_at = self.last_heartbeat = time.time()
        errands = Errands()
        self.archive = Archive(core, store)
        self.transcripts = Transcripts(core, store)
        self.file_views = FileViews(core, store)
        self.transcripts.listeners += [self.archive.count_line, self.file_views.touch]
        self.chronicle = Chronicle(core)
        self.sessions = Sessions(core)
        self.heartbeats = Heartbeats(core, self.sessions)
        self.census = Census(core)
        self.arrivals = Arrivals(core)
        self.temporaries = Temporaries(core, errands)
        self.hooks = Hooks(core, supervisor, store.committed, self.heartbeats.check, self._request_cleanup)
        terminator = Terminator(core, self.sessions, errands)
        self.cleanup = Cleanup(core, self.sessions, terminator, self.temporaries, self.hooks)
        self.cluster: Cluster | None = None
        self.wrappers: Mapping[str, Callable[..., Reply]] = {}
        if core.config.cluster.url:
            from .federation import cluster, methods

            self.cluster, self.wrappers = cluster.Cluster(self, core), methods.WRAPPERS
        vault = self.cluster.vault if self.cluster else store
        self.bus = Bus(core, vault)
        self.leasing = Leasing(core, vault)
        self.key_queue = KeyQueue(core, self.sessions)

    def watch(self, call: Call, not_before: float = 0) -> None:
        self.heartbeats.watch(call, not_before)
        self.census.watch(call)
        self.arrivals.watch(call)

    async def _request_cleanup(self, call: Call) -> None:
        await self.cleanup.request(call)
