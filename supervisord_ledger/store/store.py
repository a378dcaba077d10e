"""Grouped commits and reads, both off the event loop.

Memory leads and the file follows: a commit is a snapshot of all that changed since the last one.
What a failed commit held stays due, and is tried again.
"""

import contextlib
import ctypes
import sqlite3
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

import trio

from ..ledger.model import Call, Operation, Resource
from ..protocol.errors import StorageFailed
from . import history, rows, schema

T = TypeVar("T")
Due = Operation | Call | Resource | rows.Statement
Waiter = Callable[[StorageFailed | None], None]

FILE_NAME = "ledger.db"
_LOCK_PATIENCE = 60.0  # for another program's write lock; then the waiting requests fail
_RETRY_PAUSE = 0.5
_WAL_KEPT_BYTES = 16 * 1024 * 1024
_READERS = 4


class Store:
    def __init__(self, folder: Path, *, full_sync: bool = False) -> None:
        """Blocks. Raises StorageFailed, with the file untouched, if it is damaged or newer."""
        self.path = folder / FILE_NAME
        self.failure: StorageFailed | None = None
        self._damage: StorageFailed | None = None  # once known, nothing more is written
        self._due: dict[Hashable, Due] = {}
        self._writing: dict[Hashable, Due] | None = None
        self._waiters: list[Waiter] = []
        self._wake = trio.Event()
        self._write_turn = trio.CapacityLimiter(1)
        self._read_turns = trio.CapacityLimiter(_READERS)
        try:
            schema.migrate(self.path, schema.check(self.path))
            self._stored = self._read(history.load)
            self._db = schema.connect(self.path, writable=True, timeout=_LOCK_PATIENCE)
            self._db.execute(f"PRAGMA synchronous = {'FULL' if full_sync else 'NORMAL'}")
            self._db.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")
        except sqlite3.Error as error:
            raise schema.explain(self.path, error) from None
        except OSError as error:
            raise StorageFailed(f"cannot use {self.path}: {error.strerror}") from None

    def take_stored(self) -> history.Stored:
        """What the file held at opening. Handed over once, so that it is not kept alive here."""
        stored, self._stored = self._stored, history.Stored([], [], [], 0)
        return stored

    def save(self, record: Operation | Call | Resource) -> None:
        self._due[record] = record
        self._wake.set()

    def execute(self, key: Hashable, statement: rows.Statement) -> None:
        """Add a statement to the next commit, in place of what is due under the same key."""
        self._due[key] = statement
        self._wake.set()

    def after_commit(self, waiter: Waiter) -> None:
        """Call `waiter` once every change so far is committed, or with the error if that fails."""
        if self._due or self._writing is not None:
            self._waiters.append(waiter)
            self._wake.set()
        else:
            waiter(None)

    async def committed(self) -> None:
        done, outcome = trio.Event(), []

        def waiter(error: StorageFailed | None) -> None:
            outcome.append(error)
            done.set()

        self.after_commit(waiter)
        await done.wait()
        if outcome[0]:
            raise StorageFailed(str(outcome[0]))

    def check_working(self) -> None:
        """New work is refused while commits fail, so that what is due stays bounded."""
        if self.failure:
            raise StorageFailed(str(self.failure))

    def uncommitted(self) -> list[Due]:
        return [*(self._writing or {}).values(), *self._due.values()]

    async def run(self, report: Callable[[StorageFailed | None], None]) -> None:
        """Commit for ever. `report` hears when commits start to fail, and when they work again."""
        while True:
            await self._wake.wait()
            self._wake = trio.Event()
            self._writing, self._due = self._due, {}
            waiters, self._waiters = self._waiters, []
            statements = [
                due if isinstance(due, rows.Statement) else rows.save(due) for due in self._writing.values()
            ]
            failure = None
            if statements:
                failure = await trio.to_thread.run_sync(
                    self._commit, statements, limiter=self._write_turn, abandon_on_cancel=True
                )
                if bool(failure) != bool(self.failure):
                    report(failure)
                self.failure = failure
            if failure:
                self._due = self._writing | self._due
            self._writing = None
            for waiter in waiters:
                waiter(failure)
            if failure:
                await trio.sleep(_RETRY_PAUSE)
                self._wake.set()

    async def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return await trio.to_thread.run_sync(
                self._read, query, limiter=self._read_turns, abandon_on_cancel=True
            )
        except sqlite3.Error as error:
            raise self._note(error) from None

    def close(self) -> None:
        if self._damage:
            # Closing would checkpoint into the damaged file, and so would the interpreter's exit.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._db))
        elif self._writing is None:  # else it would wait for a commit that is stuck
            self._db.close()

    def _note(self, error: sqlite3.Error) -> StorageFailed:
        if schema.is_damage(error):
            self._damage = schema.damaged(self.path, error)
        return schema.explain(self.path, error)

    def _read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        with contextlib.closing(schema.connect(self.path, writable=False)) as db:
            try:
                return query(db)
            except ValueError as error:
                raise schema.damaged(self.path, "a record cannot be read") from error

    def _commit(self, statements: list[rows.Statement]) -> StorageFailed | None:
        if self._damage:
            return self._damage
        try:
            self._db.execute("BEGIN IMMEDIATE")
            for statement in statements:
                self._db.execute(*statement).fetchall()
            self._db.execute("COMMIT")
        except sqlite3.Error as error:
            with contextlib.suppress(sqlite3.Error):
                self._db.rollback()
            return self._note(error)
        return None
