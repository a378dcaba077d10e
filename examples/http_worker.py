"""A worker that takes part over plain HTTP. Usage: http_worker.py URL OPERATION_ID [SECONDS_BETWEEN_BEATS]"""

import json
import os
import sys
import time
import urllib.request

url, operation_id = sys.argv[1:3]
pause = float(sys.argv[3]) if len(sys.argv) > 3 else 5
token = os.environ.get("LEDGER_TOKEN")


def post(path, **body):
    data = json.dumps({"operationId": operation_id, **body}).encode()
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    with urllib.request.urlopen(urllib.request.Request(url + path, data, headers), timeout=10) as response:
        return json.load(response)


session = post("/operation/join", participantId="worker", participantPid=os.getpid())["sessionId"]
call = post("/call/start", sessionId=session, description="remote work")["callId"]
print("working", flush=True)
while not (beat := post("/operation/heartbeat", sessionId=session))["abortFlag"]:
    time.sleep(pause)
print("stopping:", beat["reason"] or "the operation completed")
post("/call/end", callId=call)
post("/operation/leave", sessionId=session)
