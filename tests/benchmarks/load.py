"""What the daemon takes of the machine: idle, and with many live calls."""

import time

from .measuring import Client, Supervisord, daemon, duration, hold_calls, medians, megabytes, report, usage


def run():
    with daemon() as site:
        peer = Supervisord(site)
        site.cli("run", "--", "true")
        time.sleep(1)
        (share, memory), (_, theirs) = usage([site.daemon.pid, peer.process.pid], 20)
        report("idle memory", memory, theirs, "supervisord", megabytes)
        report("idle CPU", f"{share:.2%} of a core")
    # At the default pace, the checks of 100,000 calls would need more than a core.
    slower = {"heartbeat_min": "40s", "heartbeat_max": "50s", "stale_after": "100s"}
    for count, timing, seconds in ((10_000, {}, 15), (100_000, slower, 45)):
        with daemon(timing=timing) as site:
            hold_calls(site, count)
            time.sleep(8)  # until the checks have begun, and the first records are written
            ((share, memory),) = usage([site.daemon.pid], seconds)
            client = Client(site.socket)
            (round_trip,) = medians(
                lambda client=client: client.call("hello", participantId="bench"), rounds=100
            )
            judged = count - len(client.call("supervisor.status")["activeCalls"])
            figures = f"{share:.0%} of a core, {megabytes(memory)}, {judged} judged"
            report(
                f"{count:,} live calls{', checked a tenth as often' if timing else ''}",
                f"{figures}, round trip {duration(round_trip)}",
            )
