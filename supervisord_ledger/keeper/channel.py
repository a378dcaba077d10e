"""Messages between our own processes. The end of the channel tells of the other one's death."""

import contextlib
import socket

from ..protocol import framing
from ..protocol.framing import Json


class Channel:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._lines = framing.LineSplitter()
        self.ended = False

    @classmethod
    def pair(cls) -> tuple["Channel", "Channel"]:
        one, other = socket.socketpair()
        return cls(one), cls(other)

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, **message: object) -> None:
        # Never waits: the other may be stopped, and what matters is far less than the buffer.
        with contextlib.suppress(OSError):
            self._socket.send(framing.encode(message), socket.MSG_NOSIGNAL | socket.MSG_DONTWAIT)

    def receive(self, *, wait: bool = False) -> list[Json]:
        """All that has arrived. With `wait`, at least one message unless the channel has ended."""
        messages: list[Json] = []
        while not self.ended:
            try:
                data = self._socket.recv(65536, 0 if wait and not messages else socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            except OSError:
                data = b""
            self.ended = not data
            messages += [framing.parse(line) for line in self._lines.feed(data) if line]
        return messages

    def close(self) -> None:
        self._socket.close()
