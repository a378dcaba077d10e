"""The daemon and the consumers are killed at random under load."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

from support.waiting import until

from supervisord_ledger import Ledger

# The file lock is the witness: the kernel frees it only when its holder leaves or dies.
CONSUMER = """
import fcntl, os, sys, time
from supervisord_ledger import DaemonUnavailable, Ledger

def connect():
    while True:
        try:
            return Ledger.connect(participant_id=sys.argv[1])
        except DaemonUnavailable:  # it may be the next victim
            time.sleep(0.02)

def note(name, text):
    os.write(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_APPEND), f"{text}\\n".encode())

def handle(message):
    with op.start_call() as call, ledger.claim_lease("shared", call=call, wait="1h") as lease:
        with open("witness", "w") as witness:
            try:
                fcntl.flock(witness, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                note("held-twice", lease.token)
            note("tokens", lease.token)
            note(sys.argv[1], f"{message.seq} {message.payload[:8].strip()}")
            time.sleep(0.002)

with connect() as ledger, ledger.create_operation() as op:
    ledger.bus.consume(handle, max_attempts=None)
"""
AGENTS = ["ant", "bee", "cat"]


def test_every_acknowledged_message_is_delivered_in_order_and_no_lease_is_held_twice(site, daemon):
    chance, done, acknowledged = random.Random(5), threading.Event(), []
    consumers = {name: site.python(CONSUMER, name) for name in AGENTS}

    def lines(name):
        return (site / name).read_text().splitlines() if (site / name).exists() else []

    def publish(ledger, numbers):
        for number in numbers:
            to = [*AGENTS, None][number % 4]
            seq = ledger.bus.publish("job", str(number).ljust(5000 if number % 7 == 0 else 1), to=to).seq
            acknowledged.append((seq, number, to))
            until(lambda: done.is_set() or len(acknowledged) < len(lines("tokens")) + 30, timeout=60)
            if done.is_set():
                return

    with Ledger.connect(site.socket) as ledger, ThreadPoolExecutor() as pool:
        publishers = [pool.submit(publish, ledger, range(start, 10**9, 3)) for start in range(3)]
        try:
            for _ in range(24):
                goal = len(lines("tokens")) + chance.randrange(1, 25)
                until(lambda goal=goal: len(lines("tokens")) >= goal, "progress")
                victim = chance.choice([*AGENTS, "daemon"])
                if victim == "daemon":
                    site.stop_daemon()
                    site.serve()
                else:
                    assert consumers[victim].poll() is None, consumers[victim].stderr.read()
                    consumers[victim].kill()
                    consumers[victim].wait()
                    consumers[victim] = site.python(CONSUMER, victim)
        finally:
            done.set()
        for publisher in publishers:
            publisher.result()
        until(
            lambda: not any(each.unread for each in ledger.bus.agents() if each.agent_id in AGENTS),
            timeout=60,
        )

    for name in AGENTS:
        handled = [tuple(map(int, line.split())) for line in lines(name)]
        assert handled == sorted(handled)
        assert sorted(set(handled)) == sorted((seq, n) for seq, n, to in acknowledged if to in (name, None))
    tokens = list(map(int, lines("tokens")))
    assert tokens == sorted(set(tokens)) and lines("held-twice") == []
