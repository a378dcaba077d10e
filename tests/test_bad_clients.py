"""A malformed, greedy or deaf client gets a clear refusal and harms nobody else."""

import json
import select
import socket

import psutil
import pytest
from support.site import FAST_BEATS, needs_program
from support.waiting import until
from support.wire import RpcError


def request(method, params=None, **more):
    return json.dumps({"jsonrpc": "2.0", "id": "x", "method": method, "params": params} | more).encode()


MALFORMED = [
    (b"{", -32700, "not JSON"),
    (b"\xff\xfe", -32700, "UTF-8"),
    (b'{"jsonrpc":"2.0","id":NaN}', -32700, "NaN"),
    (b"9" * 5000, -32700, "not JSON"),
    (b"17", -32600, "object"),
    (b"[]", -32600, "object"),
    (b'{"jsonrpc":"2.0","id":1e999,"method":"hello"}', -32600, "id"),
    (request("hello", id=[1]), -32600, "id"),
    (request("hello", jsonrpc="1.0"), -32600, "jsonrpc"),
    (request(["hello"]), -32600, "method"),
    (request("no.such"), -32601, "no.such"),
    (request("\ud800"), -32601, "no method"),
    (request("operation.create", ["positional"]), -32602, "named"),
    (request("operation.create", {"timeoutMS": 5}), -32602, "timeoutMS"),
    (request("operation.create", {"\ud800": 5}), -32602, "operation.create"),
    (request("operation.create", {"timeoutMs": -1}), -32602, "timeoutMs"),
    (request("operation.create", {"timeoutMs": "5"}), -32602, "timeoutMs"),
    (request("operation.create", {"description": "\ud800"}), -32602, "description"),
    (request("operation.create", {"description": "x" * 5000}), -32602, "4096"),
    (request("call.end", {"operationId": "x"}), -32602, "callId"),
    (request("call.end", {"operationId": "x", "callId": "y", "result": "z" * 2**21}), -32602, "1 MiB"),
    (
        request("call.end", {"operationId": "x", "callId": "y", "result": "N"}).replace(b'"N"', b"1e999"),
        -32602,
        "result",
    ),
    (b"[" * 101 + b"]" * 101, -32008, "deeper than 100"),
    (b'"' + b"x" * 17 * 2**20 + b'"', -32008, "16 MiB"),
]


def test_each_malformed_line_gets_its_error_and_the_connection_goes_on(site, daemon):
    client = site.client()
    call = client.start(client.create())
    for line, code, words in MALFORMED:
        before = len(client.responses)
        client.send_bytes(line + b"\n")
        (response,) = until(lambda before=before: client.responses[before:])
        assert response["error"]["code"] == code and words in response["error"]["message"], line[:80]
    client.send_bytes(b'{"jsonrpc":"2.0","id":987,"result":true}\n')
    assert client.call("call.end", **call, result={"\ud800": "\udcff"})["outcome"] == "ended"
    assert client.get(call["operationId"])["endedCalls"][0]["result"] == {"\ud800": "\udcff"}


def test_hello_comes_first_except_for_the_status(site, daemon):
    client = site.client(hello=False)
    assert client.call("supervisor.status")["status"] == "alive"
    assert "hello" in str(client.refusal("operation.create"))


def test_a_client_that_floods_and_never_reads_is_held_back(site):
    daemon = site.serve(timing=FAST_BEATS)
    client = site.client()
    call = client.start(client.create())
    before = psutil.Process(daemon.pid).memory_info().rss
    with socket.socket(socket.AF_UNIX) as flood:
        flood.connect(str(site.socket))
        flood.setblocking(False)
        lines, sent = (request("supervisor.status") + b"\n") * 1000, 0
        while sent < 100 * 2**20 and select.select([], [flood], [], 1)[1]:
            sent += flood.send(lines[sent % len(lines) :])
        assert sent < 10 * 2**20
        assert psutil.Process(daemon.pid).memory_info().rss - before < 20 * 2**20
        assert client.call("call.end", **call)["outcome"] == "ended"


@needs_program("prlimit")
def test_when_descriptors_run_out_new_work_is_refused_and_supervision_goes_on(site):
    daemon = site.serve(prefix=["prlimit", "--nofile=80:80"], timing=FAST_BEATS)
    job = site.job("--temp", "scratch", "--", "sh", "-c", "touch scratch; exec sleep 300")
    crowd = [site.client(hello=False) for _ in range(150)]
    until(lambda: crowd[-1].responses)
    assert "open files" in str(RpcError(crowd[-1].responses[0]["error"]))
    refused = site.cli("run", "--", "true")
    assert refused.returncode == 125 and "open files" in refused.stderr
    assert len(site.events("CONNECTION_REFUSED")) == 1
    until(lambda: psutil.Process(daemon.pid).cpu_percent(0.2) < 20, "the daemon to idle")
    site.observer.call("operation.abort", operationId=job.operation)
    assert job.finish()[0] == 130 and not (site / "scratch").exists()
    for client in crowd:
        client.close()
    until(lambda: site.cli("run", "--", "true").returncode == 0)


@pytest.mark.parametrize("limit", [{"calls": 3}, {"memory": "64KiB"}])
def test_a_limit_refuses_until_work_ends(site, limit):
    site.serve(limits=limit)
    client = site.client()
    operation, calls = client.create(), []
    with pytest.raises(RpcError, match=f"limits.{next(iter(limit))}") as refusal:
        for _ in range(100):
            calls.append(client.start(operation, description="x" * 4000))
    assert refusal.value.kind == "LimitExceeded"
    client.call("call.end", **calls[0])
    assert client.start(operation, description="x" * 4000)
