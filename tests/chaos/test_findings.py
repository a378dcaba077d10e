"""Combinations of faults that the driver has met, each cut down to what matters."""

import contextlib
import signal
import sqlite3

import pytest
from support.faults import gate, gated, kill_all
from support.site import PROGRAM
from support.waiting import PATIENCE, read_when_written, until


@pytest.mark.parametrize(("outer_ends", "state"), [(True, "completed"), (False, "failed")])
def test_a_nested_job_that_is_gone_after_an_outage_has_crashed_unless_it_was_a_leftover(
    site, daemon, outer_ends, state
):
    inner = "ledger-supervisor run -- sh -c 'echo $PPID >keeper; exec sleep 300' 2>/dev/null &"
    outer = site.job("--", "sh", "-c", f"{inner} {gate('go')}")
    keeper = int(read_when_written(site / "keeper"))
    site.stop_daemon()
    kill_all(keeper)  # as the outer job does at the end of its grace
    if outer_ends:
        (site / "go").touch()
        assert outer.finish()[0] == 0
    site.serve()
    assert site.observer.ended(outer.operation)["operationState"] == state


def test_a_nested_job_that_is_stopped_while_its_start_waits_for_the_disk_has_not_crashed(site, daemon):
    outer, observer = site.job(*gated()), site.observer
    with contextlib.closing(sqlite3.connect(site.state / "ledger.db", timeout=PATIENCE)) as db:
        db.execute("BEGIN IMMEDIATE")
        inner = site.spawn(PROGRAM, "run", "--op-id", outer.operation, "--", "true")
        until(lambda: len(observer.call("supervisor.status")["activeCalls"]) == 2)
        inner.terminate()
        assert inner.wait(PATIENCE) == -signal.SIGTERM
    (call, *_) = until(lambda: observer.get(outer.operation)["endedCalls"])
    assert (call["outcome"], call["exitStatus"]) == ("failed", 143)
    (site / "go").touch()
    assert outer.finish()[0] == 0
