"""Leases over the socket."""

import contextlib
import json
import os
import signal
import sqlite3

from support.waiting import PATIENCE, alive, read_when_written, until

FOREVER = 3_600_000


def test_of_many_claims_the_first_wins(site, daemon):
    clients = [site.client(f"agent-{number}") for number in range(20)]
    claims = [client.send("lease.claim", taskId="task") for client in clients]
    answers = [client.result(claim) for client, claim in zip(clients, claims, strict=True)]
    (winner,) = (number for number, answer in enumerate(answers) if answer["granted"])
    assert {answer["holder"] for answer in answers if not answer["granted"]} == {f"agent-{winner}"}
    assert answers[winner]["expiresInMs"] == 60_000
    assert not site.client(f"agent-{winner}").call("lease.claim", taskId="task")["granted"]


def test_renew_and_release_need_the_token(boss, worker):
    token = boss.call("lease.claim", taskId="task", ttlMs=5000)["token"]
    for method in ("lease.renew", "lease.release"):
        assert worker.refusal(method, taskId="task", token=token + 1).kind == "LeaseLost"
    assert boss.call("lease.renew", taskId="task", token=token, ttlMs=FOREVER)["expiresInMs"] == FOREVER
    waiting = worker.send("lease.claim", taskId="task", waitMs=FOREVER)
    assert [each["holder"] for each in worker.call("lease.list")["leases"]] == ["boss"]
    boss.call("lease.release", taskId="task", token=token)
    assert worker.result(waiting)["token"] > token


def test_a_stalled_holder_that_returns_has_lost(boss, worker):
    stale = boss.call("lease.claim", taskId="task", ttlMs=100)["token"]
    fresh = worker.call("lease.claim", taskId="task", waitMs=FOREVER)["token"]
    for method in ("lease.renew", "lease.release"):
        assert boss.refusal(method, taskId="task", token=stale).kind == "LeaseLost"
    assert fresh > stale and worker.call("lease.renew", taskId="task", token=fresh)


def test_leases_and_rising_tokens_outlast_a_restart_and_a_repeat_has_one_effect(site, boss):
    claim = {"taskId": "held", "serial": 7}
    held = boss.call("lease.claim", **claim)["token"]
    released = boss.call("lease.claim", taskId="released")["token"]
    boss.call("lease.release", taskId="released", token=released)
    site.stop_daemon()
    site.serve()
    boss, worker = site.client("boss", resumeToken=boss.hello["resumeToken"]), site.client("worker")
    assert boss.call("lease.claim", **claim)["token"] == held
    boss.call("lease.release", taskId="released", token=released)
    assert worker.call("lease.claim", **claim)["holder"] == "boss"
    assert worker.call("lease.claim", taskId="released")["token"] > released


def test_a_lease_tied_to_a_call_lasts_until_its_processes_are_gone(site, worker):
    script = (
        "ledger-supervisor lease claim task --with-call --ttl 1ms --as holder > token;"
        " (trap '' TERM; exec sleep 300) & echo $! > stubborn; wait"
    )
    job = site.job("--grace", "500ms", "--", "sh", "-c", script)
    stubborn = int(read_when_written(site / "stubborn"))
    waiting = worker.send("lease.claim", taskId="task", waitMs=FOREVER)
    site.heartbeats(3)
    assert not worker.answered(waiting) and "with call" in site.cli("lease", "list").stdout
    os.kill(job.command, signal.SIGKILL)
    assert worker.result(waiting)["token"] > int((site / "token").read_text()) and not alive(stubborn)


def test_a_holder_that_died_while_the_daemon_was_down_frees_its_lease(site, daemon):
    job = site.job("--", "sh", "-c", "ledger-supervisor lease claim task --with-call > token; exec sleep 300")
    read_when_written(site / "token")
    site.stop_daemon()
    job.front.kill()
    site.serve()
    assert site.client().call("lease.claim", taskId="task", waitMs=FOREVER)["granted"]


def test_a_holder_that_never_answers_its_cleanup_keeps_the_lease_until_it_does(site, serve):
    serve(timing={"cleanup_window": "100ms"})
    boss, worker = site.client("boss"), site.client("worker")
    worker.tidy = False
    call = worker.start(worker.create())
    worker.call("lease.claim", taskId="task", **call)
    assert boss.call("operation.abort", operationId=call["operationId"])["blockedBy"] == [os.getpid()]
    assert boss.call("lease.claim", taskId="task")["holder"] == "worker"
    assert worker.refusal("lease.claim", taskId="another", **call).kind == "OperationFailed"
    worker.answer(worker.hear("call.cleanup"))
    assert boss.call("lease.claim", taskId="task", waitMs=FOREVER)["granted"]


def test_a_released_or_refused_lease_no_longer_ties_its_call(boss, worker):
    call = worker.start(worker.create())
    boss.call("lease.claim", taskId="taken")
    token = worker.call("lease.claim", taskId="mine", **call)["token"]
    worker.call("lease.claim", taskId="taken", **call)
    assert worker.get(call["operationId"])["callFrames"][0]["leases"] == ["mine"]
    worker.call("lease.release", taskId="mine", token=token)
    assert worker.get(call["operationId"])["callFrames"][0]["leases"] == []


def test_the_number_of_leases_is_limited(site, serve):
    serve(limits={"calls": 2})
    client = site.client()
    client.call("lease.claim", taskId="a")
    token = client.call("lease.claim", taskId="b")["token"]
    assert client.refusal("lease.claim", taskId="c").kind == "LimitExceeded"
    client.call("lease.release", taskId="b", token=token)
    assert client.call("lease.claim", taskId="c")["granted"]


def test_the_commands(site, daemon):
    token = site.cli("lease", "claim", "deploy", "--as", "first").stdout.strip()
    refused = site.cli("lease", "claim", "deploy", "--as", "second")
    assert (refused.returncode, refused.stdout) == (1, "") and "first" in refused.stderr
    assert site.cli("lease", "renew", "deploy", token, "--ttl", "1h").returncode == 0
    assert json.loads(site.cli("lease", "list", "--json").stdout)[0]["expiresInMs"] > 60_000
    assert site.cli("lease", "release", "deploy", token).returncode == 0
    assert site.cli("lease", "renew", "deploy", token).returncode == 1
    until(lambda: site.cli("lease", "list").stdout == "No leases.\n")


def test_the_daemon_stops_while_a_waiting_claim_is_at_the_disk(site, boss, worker):
    boss.call("lease.claim", taskId="task", ttlMs=FOREVER)
    worker.send("lease.claim", taskId="task", waitMs=500)
    worker.call("bus.heartbeat")  # committed after the claim's first attempt
    with contextlib.closing(sqlite3.connect(site.state / "ledger.db", timeout=PATIENCE)) as db:
        db.execute("BEGIN IMMEDIATE")
        site.heartbeats(12)  # the wait runs out, and its last attempt meets the lock
        site.daemon.terminate()
        site.event("SUPERVISOR_STOPPING")
    assert site.daemon.wait(PATIENCE) == 0
