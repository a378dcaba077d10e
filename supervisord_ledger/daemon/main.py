"""The daemon's life: start, serve, reload, stop."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import trio

from ..processes import table
from ..protocol.errors import LedgerError, Refused, StorageFailed
from ..protocol.version import __version__
from ..store.store import Store
from ..supervisor import Supervisor
from . import config_file, methods, pulse, systemd
from .bus_upkeep import Export, compact_for_ever
from .config import Config
from .core import Core, SystemClock
from .hooks import load_supervisor
from .logs import Logs
from .parts import Daemon
from .premises import Premises
from .recovery import recover
from .server import Server, raise_descriptor_limit

if TYPE_CHECKING:
    from ..web.listener import Listener

LOG_FILE = "daemon.log"
_RESUME_AFTER_STOP = 300.0  # long enough for an upgrade
_LAST_COMMIT = 3.0
_NEED_RESTART = ("socket", "state_dir", "supervisor", "cluster", "store")


@dataclass
class Options:
    config: str | None = None
    socket: str | None = None
    state_dir: str | None = None
    on_demand: bool = False

    def file(self) -> str | None:
        return self.config or config_file.default_file(self.socket)

    def load(self) -> Config:
        file = self.file()
        return config_file.with_places(
            config_file.load(file) if file else Config(), self.socket, self.state_dir
        )


def serve(options: Options) -> None:
    """Until TERM or INT. Raises LedgerError if the daemon cannot start."""
    passed = systemd.passed_socket()
    if passed and isinstance(passed.getsockname(), str):
        options.socket = passed.getsockname()
    manager = systemd.ServiceManager()
    config = options.load()
    assert config.socket and config.state_dir
    raise_descriptor_limit()
    premises = Premises(config.socket, config.state_dir, passed)
    listener = http_listener_class(config)
    serve_http = listener(config.http).run if listener else None
    supervisor = load_supervisor(config.supervisor, options.file())
    with (
        contextlib.closing(
            Store(premises.state_dir, table.boot_id(), full_sync=config.store.full_sync)
        ) as store,
        contextlib.closing(Logs(config.log)) as logs,
    ):
        life = _Life(options, premises, manager, logs, serve_http)
        _tune_interpreter()
        try:
            trio.run(life.run, config, store, supervisor, clock=SystemClock())
        except* LedgerError as refusals:
            refusal: BaseException = refusals
            while isinstance(refusal, BaseExceptionGroup):
                refusal = refusal.exceptions[0]
            raise refusal from None


def http_listener_class(config: Config) -> "type[Listener] | None":
    if config.http.listen is None:
        return None
    try:
        from ..web.listener import Listener  # an extra, and slow to import
    except ModuleNotFoundError as error:
        raise Refused(
            f"http.listen is set, but {error.name} is not installed; install 'supervisord-ledger[http]'"
        ) from None
    return Listener


def _tune_interpreter() -> None:
    # The store's thread needs the interpreter back after each statement, and would wait 5 ms for it.
    sys.setswitchinterval(0.001)
    # Live calls are many and long-lived, and the default thresholds would walk them all again and again.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


class _Life:
    def __init__(
        self,
        options: Options,
        premises: Premises,
        manager: systemd.ServiceManager,
        logs: Logs,
        serve_http: Callable[..., Awaitable[None]] | None,
    ) -> None:
        self._options = options
        self._premises = premises
        self._manager = manager
        self._logs = logs
        self._serve_http = serve_http
        self._stop = trio.Event()

    async def run(self, config: Config, store: Store, supervisor: Supervisor) -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
            # The store outlives the nursery by its last commit.
            async with trio.open_nursery() as outer:
                outer.start_soon(store.run, self._on_store_change)
                async with trio.open_nursery() as nursery:
                    core = Core(config, self._logs.logger, nursery)
                    daemon = Daemon(core, store, supervisor, on_demand=self._options.on_demand)
                    self._logs.listener = daemon.transcripts.add
                    await self._serve(daemon, signals)
                    store.stop_answering()
                    nursery.cancel_scope.cancel()
                with trio.move_on_after(_LAST_COMMIT):
                    await store.flush()
                outer.cancel_scope.cancel()

    async def _serve(self, daemon: Daemon, signals: AsyncIterator[int]) -> None:
        core = daemon.core
        listener = self._premises.listen()
        try:
            if self._options.on_demand:
                # This also closes the pipe on which the command that started us waits.
                self._logs.divert(self._premises.state_dir / LOG_FILE)
            await recover(daemon)
            server = Server(core, daemon.sessions, partial(methods.dispatch, daemon))
            if self._serve_http:
                await core.nursery.start(self._serve_http, daemon, server)
            core.nursery.start_soon(server.run, listener)
            core.nursery.start_soon(daemon.archive.prune_for_ever)
            core.nursery.start_soon(daemon.file_views.run)
            core.nursery.start_soon(compact_for_ever, core, daemon.bus)
            core.nursery.start_soon(Export(core, daemon.bus, self._premises.state_dir).run)
            core.nursery.start_soon(self._obey, daemon, signals)
            self._manager.ready(pulse.summary(daemon))
            core.nursery.start_soon(
                pulse.beat_for_ever, daemon, self._manager, partial(self._leave_if_unneeded, daemon, server)
            )
            message = f"Version {__version__} (pid {os.getpid()}) is serving {self._premises.socket_path}."
            core.log.info("SUPERVISOR_STARTED", message=message)
            await self._stop.wait()
        finally:
            self._premises.remove_socket()
        self._manager.stopping()
        core.log.info("SUPERVISOR_STOPPING", message="Stopping; running work goes on.")
        if daemon.cluster and not await daemon.cluster.membership.leave(_RESUME_AFTER_STOP):
            return
        for session in daemon.sessions:
            if session.wants_heartbeats:
                patience = max(_RESUME_AFTER_STOP, core.timing.client_patience)
                session.notify("supervisor.stopping", {"patienceMs": round(patience * 1000)})

    async def _obey(self, daemon: Daemon, signals: AsyncIterator[int]) -> None:
        async for number in signals:
            if number == signal.SIGHUP:
                await self._reload(daemon)
            else:
                self._stop.set()

    async def _reload(self, daemon: Daemon) -> None:
        self._manager.reloading()
        core, old = daemon.core, daemon.core.config
        try:
            new = await trio.to_thread.run_sync(self._options.load, abandon_on_cancel=True)
        except LedgerError as error:
            core.log.error("CONFIG_REJECTED", message=f"Keeping the old settings: {error}")
        else:
            kept = {key: getattr(old, key) for key in _NEED_RESTART if getattr(old, key) != getattr(new, key)}
            self._logs.configure(new.log)
            core.configure(new.model_copy(update=kept), self._logs.logger)
            pulse.beat(daemon, self._manager)
            caveat = f" A change to {', '.join(kept)} needs a restart." if kept else ""
            if old.http.endpoint != new.http.endpoint:
                caveat += " A change to http.listen or its TLS files needs a restart."
            core.log.info("CONFIG_RELOADED", message=f"Reloaded the settings.{caveat}")
        self._manager.ready(pulse.summary(daemon))

    def _leave_if_unneeded(self, daemon: Daemon, server: Server) -> None:
        if not self._options.on_demand:
            return
        if daemon.book.trees or server.connections:
            server.last_busy = trio.current_time()
        # Without its socket it could only keep a successor from starting.
        if (
            trio.current_time() - server.last_busy > daemon.core.timing.idle_exit
            or self._premises.socket_is_lost()
        ):
            self._stop.set()

    def _on_store_change(self, failure: StorageFailed | None) -> None:
        if failure:
            self._logs.logger.error("STORAGE_FAILED", message=f"Supervision goes on, but {failure}.")
        else:
            self._logs.logger.info("STORAGE_RECOVERED", message="The store can be written again.")
