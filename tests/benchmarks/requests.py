"""Round trips on the socket, beside supervisord's cheapest request."""

from .measuring import Client, Supervisord, clock, daemon, median, medians, report


def call_round_trips(client, operation, count):
    """The times of `call.start` and of `call.end`."""
    starts, ends = [], []
    for _ in range(count):
        began = clock()
        call = client.call("call.start", operationId=operation)["callId"]
        started = clock()
        client.call("call.end", operationId=operation, callId=call)
        starts.append(started - began)
        ends.append(clock() - started)
    return starts, ends


def run():
    with daemon() as site:
        peer, client = Supervisord(site), Client(site.socket)
        ours, theirs = medians(
            lambda: client.call("supervisor.status"), peer.rpc.getState, rounds=20, each=200
        )
        report("`supervisor.status` round trip", ours, theirs, "supervisord's `getState`")
        operation, starts, ends, states = client.create(), [], [], []
        for _ in range(20):
            more_starts, more_ends = call_round_trips(client, operation, 200)
            starts, ends = starts + more_starts, ends + more_ends
            states += medians(peer.rpc.getState, rounds=200)
        for name, times in (("start", starts), ("end", ends)):
            report(f"`call.{name}` round trip, committed", median(times), median(states), "`getState`")
