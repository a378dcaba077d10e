"""A whole client, on nothing but the wire protocol. With an operation's id as its argument it joins that one."""

import json
import os
import socket
import sys

connection = socket.socket(socket.AF_UNIX)
connection.connect(os.environ["LEDGER_SOCKET"])
messages = map(json.loads, connection.makefile())


def send(**message):
    connection.sendall(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")


def ask(method, **params):
    send(id=1, method=method, params=params)
    return next(messages)["result"]


ask("hello", participantId="example")
operation = sys.argv[1] if sys.argv[1:] else ask("operation.create")["operationId"]
print(operation, ask("call.start", operationId=operation)["supervisorHandle"], flush=True)

for message in messages:
    if message["method"] == "call.healthCheck":
        send(id=message["id"], result=True)
    elif message["method"] == "call.cleanup":
        print("cleaning up:", message["params"]["reason"], flush=True)
        send(id=message["id"], result=None)
