"""A wire client that resumes after a restart. It has no thread, so its process may fork."""

import contextlib
import itertools
import json
import os
import select
import socket
import time

from support.wire import RpcError

_WITH_SERIAL = {"call.start", "call.update", "lease.claim"} | {
    f"operation.{verb}" for verb in ("create", "join", "leave")
}
_RECONNECT_PAUSE = 0.2


class Link:
    """Waits `patience` for an answer, then raises TimeoutError. Unless it `resumes`, a hang-up is an OSError."""

    def __init__(self, path, participant, patience, *, resumes=True):
        self.on_cleanup = lambda call_id: None
        self.deaf_calls = set()
        self._path, self._patience, self._resumes = str(path), patience, resumes
        self._hello = {"participantId": participant, "resumeToken": os.urandom(16).hex()}
        self._ids = itertools.count(1)
        self._socket, self._unread = None, b""

    def call(self, method, **params):
        number = next(self._ids)
        if method in _WITH_SERIAL:
            params["serial"] = number
        response = self._serve(self._patience, {"id": number, "method": method, "params": params})
        if response is None:
            raise TimeoutError(f"no answer to {method} in {self._patience} s")
        if "error" in response:
            raise RpcError(response["error"])
        return response["result"]

    def idle(self, seconds):
        self._serve(seconds, None)

    def close(self):
        if self._socket:
            self._socket.close()
        self._socket, self._unread = None, b""

    def _serve(self, seconds, request):
        deadline, sent = time.monotonic() + seconds, request is None
        while time.monotonic() < deadline:
            try:
                if self._socket is None:
                    self._connect()
                if not sent:
                    self._send(request)
                    sent = True
                message = self._receive(deadline)
                if message and "method" in message:
                    self._answer(message)
                elif message and request and message["id"] == request["id"]:
                    return message
            except OSError:
                self.close()
                if not self._resumes:
                    raise
                sent = request is None
                time.sleep(_RECONNECT_PAUSE)
        return None

    def _connect(self):
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(self._path)
        self._send({"id": 0, "method": "hello", "params": self._hello})

    def _send(self, message):
        self._socket.sendall(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")

    def _receive(self, deadline):
        while b"\n" not in self._unread:
            if not select.select([self._socket], [], [], max(deadline - time.monotonic(), 0))[0]:
                return None
            if not (data := self._socket.recv(1 << 20)):
                raise ConnectionResetError("the daemon hung up")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return json.loads(line)

    def _answer(self, request):
        call_id = request["params"].get("callId")
        if request["method"] == "call.cleanup":
            self.on_cleanup(call_id)
            self._send({"id": request["id"], "result": None})
        elif request["method"] == "call.healthCheck" and call_id not in self.deaf_calls:
            self._send({"id": request["id"], "result": True})


@contextlib.contextmanager
def tolerating(*kinds):
    try:
        yield
    except RpcError as error:
        if error.kind not in kinds:
            raise
