"""Run random work under random faults, and check that the ledger keeps its promises. See docs/chaos.md."""

import argparse
import math
import signal
import sys
import time
from pathlib import Path

from support.site import Site

from supervisord_ledger.protocol.durations import parse_duration

from .driver import Driver
from .report import Report
from .sabotage import SABOTAGES


def _options():
    parser = argparse.ArgumentParser(prog="chaos", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--faults", type=int, default=math.inf, help="stop after this many")
    add("--duration", type=parse_duration, default=math.inf, help="stop after this long (default: 1m)")
    add("--soak", action="store_true", help="never restart the daemon, and judge its growth")
    add("--rate", type=float, default=15, help="faults a second, at most")
    add("--scenes", type=int, default=20, help="operations at once")
    add("--daemon-every", type=parse_duration, default=4, help="the mean time between faults of the daemon")
    add("--retention", type=parse_duration, default=20, help="of history and messages, in a soak")
    add(
        "--patience", type=parse_duration, default=90, help="after this long without an end, a scene is stuck"
    )
    add("--first", action="store_true", help="stop at the first finding")
    add("--keep", type=lambda text: Path(text).absolute(), help="a folder for the evidence of findings")
    add("--sabotage", choices=SABOTAGES, help="break the daemon on purpose")
    options = parser.parse_args()
    if options.duration == math.inf and (options.soak or options.faults == math.inf):
        options.duration = 60
    return options


def main():
    options, began = _options(), time.monotonic()
    report = Report(options.keep)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Site() as site:
            Driver(site, options, report).run()
    except KeyboardInterrupt:
        report.lines.append("interrupted before the last checks")
        return 130
    finally:
        print(report.summary(options.seed, time.monotonic() - began))
    return 1 if report.findings else 0


sys.exit(main())
