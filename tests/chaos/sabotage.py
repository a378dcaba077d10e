"""The daemon, broken on purpose in one way, to show that the driver notices.

Each way is named after the check that must find it. `python -m chaos.sabotage` stands in for the program.
"""

import os
import signal
import sys

from .stage import Process


async def _nothing(*_):
    return {}


def _process():
    from supervisord_ledger.daemon.terminator import Terminator

    Terminator.end_processes = _nothing


def _file():
    from supervisord_ledger.daemon.temporaries import Temporaries

    Temporaries._delete = _nothing


def _bystander():
    """A participant is killed along with its call."""
    from supervisord_ledger.daemon.terminator import Terminator

    end_processes = Terminator.end_processes

    async def overreach(self, call, block):
        pid = call.owner.process.pid
        if call.needs_cleanup and os.path.exists(link := f"/proc/{pid}/cwd"):
            folder = os.path.realpath(link)
            if folder.startswith(os.path.dirname(os.getcwd()) + "/scenes/"):
                Process(pid, folder).send(signal.SIGKILL)
        await end_processes(self, call, block)

    Terminator.end_processes = overreach


def _lost():
    """An update is answered, and not stored."""
    from supervisord_ledger.store.store import Store

    save = Store.save

    def forgetful(self, record):
        if getattr(record, "removed_at", None) and hasattr(record, "version"):
            record.version = 1
        save(self, record)

    Store.save = forgetful


def _twice():
    from supervisord_ledger.ledger.keys import Keys

    Keys.take = Keys.release = lambda *_: None


def _hook():
    """A call that crashed gets no last hook."""
    from supervisord_ledger.daemon.hooks import Hooks

    finish = Hooks.finish
    Hooks.finish = lambda self, call: (_nothing if call.outcome.value == "crashed" else finish)(self, call)


def _stuck():
    """A participant's death goes unnoticed."""
    from supervisord_ledger.ledger.book import Book

    Book.lose = lambda *_: None


def _growth():
    """Each call leaks a descriptor."""
    from supervisord_ledger.daemon.hooks import Hooks

    start = Hooks.start
    Hooks.start = lambda self, call: (os.open(os.devnull, os.O_RDONLY), start(self, call))


SABOTAGES = {
    way.__name__[1:]: way for way in (_process, _file, _bystander, _lost, _twice, _hook, _stuck, _growth)
}

if __name__ == "__main__":
    from supervisord_ledger.cli import main

    SABOTAGES[os.environ["CHAOS_SABOTAGE"]]()
    sys.exit(main())
