"""Publishing, beside plain SQLite with a commit for each message."""

import json
import sqlite3
import threading
import time
import uuid

from .measuring import Client, clock, daemon, line, median, report, timed

PAYLOAD = {"text": "x" * 188}
_COUNT = 30_000


def _plain_sqlite(path):
    db = sqlite3.connect(path)
    db.executescript(
        """PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
        CREATE TABLE messages (
            seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, at INTEGER NOT NULL,
            sender TEXT NOT NULL, recipient TEXT, type TEXT NOT NULL, correlation TEXT, payload TEXT
        );
        CREATE INDEX by_recipient ON messages (recipient, seq);
        CREATE INDEX by_correlation ON messages (correlation, seq);
        CREATE INDEX by_type ON messages (type, sender, at);"""
    )

    def publish_all():
        for _ in range(_COUNT):
            values = (str(uuid.uuid4()), int(time.time() * 1000), json.dumps(PAYLOAD))
            db.execute("INSERT INTO messages VALUES (NULL, ?, ?, 'bench', 'worker', 'note', NULL, ?)", values)
            db.commit()

    return publish_all


def _pipelined(client):
    def publish_all():
        # As the peer does, each message is encoded on the clock.
        def send():
            for _ in range(_COUNT // 100):
                room.acquire()
                lines = (
                    line("bus.publish", {"type": "note", "to": "worker", "payload": PAYLOAD})
                    for _ in range(100)
                )
                client.socket.sendall(b"".join(lines))

        room = threading.Semaphore(50)
        threading.Thread(target=send).start()
        for number in range(1, _COUNT + 1):
            assert b'"result"' in client.lines.readline()
            if number % 100 == 0:
                room.release()

    return publish_all


def _delivery(publisher, consumer):
    consumer.send("bus.poll", waitMs=60_000)
    time.sleep(0.002)  # for the poll to be waiting
    began = clock()
    publisher.send("bus.publish", type="note", to="consumer", payload=PAYLOAD)
    (message,) = consumer.next()["messages"]
    taken = clock() - began
    publisher.next()
    consumer.call("bus.ack", seq=message["seq"])
    return taken


def run():
    with daemon() as site:
        client = Client(site.socket)
        actions = _pipelined(client), _plain_sqlite(site / "plain.db")
        ours, theirs = zip(*([_COUNT / timed(action) for action in actions] for _ in range(5)), strict=True)
        measure = "pipelined `bus.publish`, 200-byte payloads"
        report(measure, median(ours), median(theirs), "SQLite, a commit each", lambda rate: f"{rate:,.0f}/s")
        consumer = Client(site.socket, "consumer")
        report("publish → waiting consumer, median", median(_delivery(client, consumer) for _ in range(1000)))
