"""A real PostgreSQL in a temporary folder, and a loopback proxy to cut a host off from it."""

import contextlib
import os
import select
import shutil
import socket
import subprocess
import tempfile
import threading
from pathlib import Path

import psycopg

from .site import STRANGER

BIN = max((path.parent for path in Path("/usr/lib/postgresql").glob("*/bin/initdb")), default=None)
PASSWORD = "s3cret-pass"
# It refuses to run as root, and initdb wants a user with a name.
_USER = {"user": "nobody", "group": STRANGER, "extra_groups": []} if os.geteuid() == 0 else {}


def _run(*words):
    subprocess.run([BIN / words[0], *words[1:]], check=True, cwd="/", stdout=subprocess.DEVNULL, **_USER)


@contextlib.contextmanager
def template():
    with tempfile.TemporaryDirectory(prefix="ledger-postgres-") as folder:
        Path(folder, "password").write_text(PASSWORD)
        if _USER:
            shutil.chown(folder, _USER["user"])
        options = [
            "--auth=md5",
            f"--pwfile={folder}/password",
            "--no-sync",
            "--wal-segsize=1",
            "--locale=C.UTF-8",
        ]
        _run("initdb", "-D", f"{folder}/data", "-U", "ledger", *options)
        yield Path(folder, "data")


def _listener():
    return socket.create_server(("127.0.0.1", 0))


def url_at(port):
    return f"postgresql://ledger:{PASSWORD}@127.0.0.1:{port}/postgres"


class Server:
    def __init__(self, template, folder, settings="-c fsync=off -c shared_buffers=16MB"):
        self._folder, self._settings = folder, settings
        subprocess.run(["cp", "-a", template, folder], check=True)
        # Held while the server is down too, so that no other test's connection is given this port.
        self._reserved = socket.socket()
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reserved.bind(("127.0.0.1", 0))
        self.port = self._reserved.getsockname()[1]
        self.url = url_at(self.port)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        if (self._folder / "postmaster.pid").exists():
            self.stop("immediate")
        self._reserved.close()

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' {self._settings}"
        _run("pg_ctl", "start", "-D", self._folder, "-w", "-l", self._folder / "log", "-o", options)

    def stop(self, mode="fast"):
        _run("pg_ctl", "stop", "-D", self._folder, "-w", "-m", mode)

    def connect(self):
        return psycopg.connect(self.url, autocommit=True, options="-c search_path=supervisord_ledger")

    def rows(self, sql, *values):
        with self.connect() as db:
            cursor = db.execute(sql, values or None)
            return cursor.fetchall() if cursor.description else []


class Proxy:
    """While it is cut, it takes bytes and connections and passes nothing on, as a dead network does."""

    def __init__(self, port):
        self._port, self._listener = port, _listener()
        self.url = url_at(self._listener.getsockname()[1])
        self.cut = self._closed = False
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closed = True
        self._thread.join()

    def _serve(self):
        others, spoilt = {}, set()
        while not self._closed:
            if not self.cut:
                # What lost bytes cannot go on.
                for sock in spoilt & others.keys():
                    self._drop(others, sock)
                spoilt.clear()
            for sock in select.select([self._listener, *others], [], [], 0.05)[0]:
                if sock is self._listener:
                    self._accept(others)
                elif sock in others:
                    self._pass_on(others, sock, spoilt)
        for sock in (self._listener, *others):
            sock.close()

    def _accept(self, others):
        client = self._listener.accept()[0]
        try:
            server = socket.create_connection(("127.0.0.1", self._port))
        except OSError:
            client.close()
        else:
            others.update({client: server, server: client})

    def _pass_on(self, others, sock, spoilt):
        with contextlib.suppress(OSError):
            if data := sock.recv(65536):
                return spoilt.add(sock) if self.cut else others[sock].sendall(data)
        return self._drop(others, sock)

    @staticmethod
    def _drop(others, sock):
        if other := others.pop(sock, None):
            del others[other]
            sock.close()
            other.close()
