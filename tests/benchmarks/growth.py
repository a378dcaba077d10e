"""What must stay flat as the ledger grows. Here the peer is the same daemon with a tenth as much."""

import signal
import time

from .bus import PAYLOAD
from .measuring import Client, daemon, hold_calls, median, medians, report, timed
from .requests import call_round_trips


def _with_calls(count, operations):
    with daemon() as site:
        _, operation = hold_calls(site, count, operations)
        time.sleep(6)  # until the heartbeats are in full swing
        starts, ends = call_round_trips(Client(site.socket), operation, 3000)
        return median(starts) + median(ends)


def _messages():
    with daemon() as site:
        client, times, stored = Client(site.socket), [], 0
        batch = (
            "bus.publishBatch",
            {"messages": [{"type": "note", "to": "other", "payload": PAYLOAD}] * 5000},
        )

        def round_trip():
            seq = client.call("bus.publish", type="note", to="bench", payload=PAYLOAD)["seq"]
            assert len(client.call("bus.poll")["messages"]) == 1
            client.call("bus.ack", seq=seq)

        for goal in (100_000, 1_000_000):
            client.pipeline([batch] * ((goal - stored) // 5000), window=1)
            stored = goal
            times += medians(round_trip, rounds=2000)
        report("publish, poll and ack among a million messages", times[1], times[0], "among 100,000")


def _restart(site):
    def restart():
        site.stop_daemon(signal.SIGTERM)
        return timed(site.serve)

    return median(restart() for _ in range(5))


def _restarts():
    with daemon() as site:
        empty, client = _restart(site), Client(site.socket)
        for _ in range(200):
            operation = client.create()
            calls = [{"operationId": operation, "callId": str(number)} for number in range(1000)]
            client.pipeline([(method, call) for call in calls for method in ("call.start", "call.end")])
            client.call("operation.complete", operationId=operation)
        report("start-up with 200,000 ended calls", _restart(site), empty, "empty")
    with daemon() as site:
        holder, _ = hold_calls(site, 10_000)
        holder.send_signal(signal.SIGSTOP)  # paused, so that its calls outlast each restart
        report("start-up with 10,000 live calls", _restart(site), empty, "empty")
        assert len(site.observer.call("supervisor.status")["activeCalls"]) == 10_000


def run():
    for where, spread in (("in one operation", False), ("in as many operations", True)):
        few, many = (_with_calls(count, count if spread else 1) for count in (1000, 10_000))
        report(f"`call.start` and `call.end` beside 10,000 calls {where}", many, few, "beside 1,000")
    _messages()
    _restarts()
