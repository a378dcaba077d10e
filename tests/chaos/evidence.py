"""What participants leave for the audit: notes of what was acknowledged, and locks as witnesses.

A participant's working folder is its scene's. The kernel keeps both kinds of evidence, so no kill loses any.
"""

import fcntl
import os
import threading

WITNESSES = "../../witnesses"


def append(path, *words):
    file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    os.write(file, " ".join(map(str, words)).encode() + b"\n")
    os.close(file)


def note(*words):
    append("notes", *words)


def read(path):
    try:
        with open(path) as file:
            return [line.split() for line in file if line.endswith("\n")]
    except FileNotFoundError:
        return []


class Witness:
    """Locks a file for each key or lease that one call holds. A lock that is taken shows a second holder.

    Record locks, since a dying process drops those before its socket closes.
    """

    def __init__(self):
        self._files, self._turn = [], threading.Lock()
        self.released = False

    def hold(self, name, token=None):
        with self._turn:
            if self.released:
                return
            file = os.open(f"{WITNESSES}/{name}", os.O_RDWR | os.O_CREAT, 0o644)
            self._files.append(file)
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                note("twice", name, "has another holder")
                return
            if token is not None:
                if token <= (last := int(os.pread(file, 20, 0) or 0)):
                    note("twice", name, f"has token {token} after {last}")
                os.pwrite(file, b"%20d" % token, 0)

    def release(self):
        with self._turn:
            self.released = True
            while self._files:
                os.close(self._files.pop())
