"""What differs when the library or the command line connects by URL."""

import asyncio
import json
import os
import signal
import socket
import threading

import pytest
import trio
from support.site import FAST_BEATS
from support.waiting import alive, until, until_gone
from support.web import Web

from supervisord_ledger import AsyncLedger, DaemonUnavailable, InvalidParams, Ledger, Refused
from supervisord_ledger.client import remote
from supervisord_ledger.client.link import Link


def test_the_daemon_takes_no_pid_and_no_path(site, web):
    bystander, link = site.spawn("sleep", "600"), Link("p", web.url)
    op = {"operationId": link.call("operation.create", {})["operationId"]}
    call = op | {"callId": link.call("call.start", op)["callId"]}
    for method, params in (
        ("call.attach", call | {"pid": bystander.pid}),
        ("call.start", op | {"keeper": {"commandPid": bystander.pid}}),
        ("call.start", op | {"keeper": {"frontPid": bystander.pid}}),
        ("call.start", op | {"joinWithinMs": 1000}),
        ("resource.register", call | {"path": str(site / "new")}),
        ("operation.create", {"outputPath": str(site / "new")}),
    ):
        with pytest.raises(Refused, match="cannot be used over HTTP"):
            link.call(method, params)
    assert site.observer.get(op["operationId"])["callFrames"][0]["pid"] == os.getpid()
    # Nor does a keeper's word lead the daemon to processes that bear its call's mark.
    kept = link.call("call.start", op | {"keeper": {}})["callId"]
    marked = site.spawn(
        "sleep", "600", env={"LEDGER_OPERATION_ID": op["operationId"], "LEDGER_CALL_ID": kept}
    )
    link.close()
    assert "HTTP client p closed its connection" in site.observer.ended(op["operationId"])["reason"]
    assert alive(bystander.pid) and alive(marked.pid)


def test_the_library_holds_its_own_files_and_workers_and_run_its_own_tree(site, web):
    (site / "precious").write_text("text")
    with Ledger.connect(web.url) as ledger, ledger.create_operation() as op:
        with op.start_call() as call:
            with pytest.raises(Refused, match="is not empty"):
                call.register_temp_resource(site / "precious")
            for name in ("scratch", "kept"):
                call.register_temp_resource(site / name)
                (site / name).write_text("text")
            call.unregister_temp_resource(site / "kept")
        assert [(site / name).exists() for name in ("scratch", "kept", "precious")] == [False, True, True]
        assert op.exec_stdio_worker(["cat"], input="[1]", deserializer=json.loads).result() == [1]

    over_http = {"LEDGER_SOCKET": web.url}
    done = site.cli("run", "--", "sh", "-c", "setsid sleep 600 >&- 2>&- & echo $!; exit 3", env=over_http)
    assert done.returncode == 3, done.stderr
    until_gone(int(done.stdout))
    assert len(json.loads(site.cli("ps", "--all", "--json", env=over_http).stdout)) == 2


def test_a_call_resumes_across_a_restart_and_an_orderly_stop_asks_for_patience(site):
    web = Web(site, timing=FAST_BEATS)
    with Ledger.connect(web.url) as ledger, ledger.create_operation() as op, op.start_call() as call:
        site.stop_daemon(signal.SIGKILL)
        web.start()
        call.update(status="back")
        link = Link("p", web.url)
        link.call("supervisor.status", {})
        usual = link._patience
        assert site.stop_daemon(signal.SIGTERM) == 0
        until(lambda: link.wait(0.01) or not link.online)
        assert link._patience > usual
        link.close()
        web.start()
    assert site.observer.get(op.operation_id)["operationState"] == "completed"


def test_a_silent_client_is_given_up_with_or_without_calls_and_an_idle_one_is_not(site):
    web = Web(site, timing=FAST_BEATS, http={"stale_after": "3s", "idle_timeout": "2s"})
    with Ledger.connect(web.url) as ledger, ledger.create_operation() as idle:
        links = [Link("bare", web.url), Link("busy", web.url)]
        bare, busy = (link.call("operation.create", {})["operationId"] for link in links)
        links[1].call("call.start", {"operationId": busy})
        assert "HTTP client bare sent no heartbeat for 3s" in site.observer.ended(bare)["reason"]
        assert "http.stale_after" in site.observer.ended(busy)["reason"]
        assert site.observer.get(idle.operation_id)["operationState"] == "running"
        for link in links:
            link.close()


def test_discovery_tries_what_is_configured_then_loopback_without_the_token(site, monkeypatch):
    web, heard = Web(site, http={"tokens": {str(os.geteuid()): "t" * 16}}), []
    with socket.socket() as closed, socket.create_server(("127.0.0.1", 0)) as other:
        closed.bind(("127.0.0.1", 0))
        dead, foreign = (f"http://127.0.0.1:{each.getsockname()[1]}" for each in (closed, other))

        def answer():
            with other.accept()[0] as sock:
                heard.append(sock.recv(4096))
                sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")

        threading.Thread(target=answer, daemon=True).start()
        monkeypatch.setenv("LEDGER_TOKEN", "t" * 16)
        monkeypatch.delenv("LEDGER_URLS", raising=False)
        monkeypatch.setattr(remote, "LOOPBACK", (foreign,))
        with pytest.raises(DaemonUnavailable, match=r"Connection refused; .* is not a ledger daemon"):
            Ledger.discover([dead])
        assert b"GET /status" in heard[0] and b"Bearer" not in heard[0]
        monkeypatch.setenv("LEDGER_URLS", f"{dead}, {web.url}")
        assert Ledger.discover() == trio.run(AsyncLedger.discover) == web.url
        monkeypatch.delenv("LEDGER_URLS")
        monkeypatch.setattr(remote, "LOOPBACK", (dead, web.url))
        assert asyncio.run(AsyncLedger.discover()) == web.url
    for url in ("http://", "http://secret@host:port", "http://a b"):
        with pytest.raises(InvalidParams, match="URL is malformed") as refusal:
            Ledger.connect(url)
        assert "secret" not in str(refusal.value)
