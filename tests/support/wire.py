"""A client that knows only the wire protocol, and shares no code with the package."""

import contextlib
import itertools
import json
import socket
import threading

from .waiting import until


class RpcError(Exception):
    def __init__(self, error):
        super().__init__(error["message"])
        self.code, self.data = error["code"], error.get("data", {})
        self.kind = self.data.get("kind")


class WireClient:
    """Answers `call.healthCheck` with `healthy` (None: not at all), and `call.cleanup` if `tidy`."""

    def __init__(self, path, participant="test", *, hello=True, **hello_params):
        self.healthy, self.tidy = True, True
        self.heard, self.responses = [], []
        self.closed = False
        self._ids = itertools.count(1)
        self._by_id = {}
        self._arrived = threading.Condition()
        self._sending = threading.Lock()
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(str(path))
        threading.Thread(target=self._read, daemon=True).start()
        if hello:
            self.hello = self.call("hello", participantId=participant, **hello_params)

    def send_bytes(self, data):
        with self._sending:
            self._socket.sendall(data)

    def send(self, method, **params):
        """Returns the id for `result`."""
        request_id = next(self._ids)
        self._write({"id": request_id, "method": method, "params": params})
        return request_id

    def answered(self, request_id):
        return request_id in self._by_id

    def result(self, request_id, timeout=30):
        with self._arrived:
            assert self._arrived.wait_for(lambda: request_id in self._by_id or self.closed, timeout), (
                "no answer"
            )
        if request_id not in self._by_id:
            raise ConnectionError(f"the daemon hung up; it last said {self.responses[-1:]}")
        response = self._by_id[request_id]
        if "error" in response:
            raise RpcError(response["error"])
        return response["result"]

    def call(self, method, **params):
        return self.result(self.send(method, **params))

    def refusal(self, method, **params):
        try:
            result = self.call(method, **params)
        except RpcError as error:
            return error
        raise AssertionError(f"{method} was not refused: {result}")

    def answer(self, request, result=None):
        self._write({"id": request["id"], "result": result})

    def create(self, **params):
        return self.call("operation.create", **params)["operationId"]

    def start(self, operation, **params):
        """Returns the parameters that address the new call."""
        started = self.call("call.start", operationId=operation, **params)
        return {"operationId": operation, "callId": started["callId"]}

    def get(self, operation):
        return self.call("operation.get", operationId=operation)

    def ended(self, operation):
        """The operation, once it is over."""
        return until(
            lambda: (found := self.get(operation))["removalTimestamp"] and found, f"{operation} to end"
        )

    def operations(self, **params):
        return self.call("operation.list", **params)["operations"]

    def messages(self, method, **matching):
        return [
            message
            for message in list(self.heard)
            if message["method"] == method and matching.items() <= message["params"].items()
        ]

    def hear(self, method, count=1, **matching):
        """The `count`th such request or notification, once it has come."""
        return until(lambda: self.messages(method, **matching)[count - 1 :], f"{method} {matching}")[0]

    def close(self):
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _write(self, message):
        self.send_bytes(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")

    def _read(self):
        with contextlib.suppress(OSError), self._socket.makefile("rb") as lines:
            for line in lines:
                self._on_message(json.loads(line))
        with self._arrived:
            self.closed = True
            self._arrived.notify_all()

    def _on_message(self, message):
        if "method" not in message:
            with self._arrived:
                self.responses.append(message)
                if isinstance(message, dict):
                    self._by_id[message["id"]] = message
                self._arrived.notify_all()
            return
        self.heard.append(message)
        if message["method"] == "call.healthCheck" and self.healthy is not None:
            self._answer_soon(message, self.healthy)
        elif message["method"] == "call.cleanup" and self.tidy:
            self._answer_soon(message, None)

    def _answer_soon(self, request, result):
        def answer():
            with contextlib.suppress(OSError):
                self.answer(request, result)

        # The reader must go on reading while a long request of the test's is being sent.
        if self._sending.locked():
            threading.Thread(target=answer, daemon=True).start()
        else:
            answer()
