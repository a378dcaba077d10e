// A call in Node, on a stock JSON-RPC package:
//   npm install && ledger-supervisor run -- node client.js SECONDS
import { once } from "node:events";
import { createConnection } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { JSONRPCClient, JSONRPCServer, JSONRPCServerAndClient } from "json-rpc-2.0";

const { LEDGER_SOCKET, LEDGER_OPERATION_ID: operationId, LEDGER_CALL_ID: parentCallId } = process.env;

const socket = createConnection(LEDGER_SOCKET);
await once(socket, "connect");
const ledger = new JSONRPCServerAndClient(
  new JSONRPCServer(),
  new JSONRPCClient((message) => void socket.write(JSON.stringify(message) + "\n")),
);
createInterface({ input: socket }).on("line", (line) => ledger.receiveAndSend(JSON.parse(line)));

const work = new AbortController();
socket.on("close", () => {
  work.abort();
  ledger.rejectAllPendingRequests("the daemon hung up");
});
ledger.addMethod("call.healthCheck", () => true);
ledger.addMethod("call.cleanup", ({ reason }) => {
  console.log(`cleaning up: ${reason}`);
  work.abort();
  return null;
});

await ledger.request("hello", { participantId: "node" });
const { callId } = await ledger.request("call.start", { operationId, parentCallId, description: "node work" });
try {
  await ledger.request("call.update", { operationId, callId, status: "sleeping" });
  await sleep(1000 * Number(process.argv[2] ?? 1), null, { signal: work.signal });
  await ledger.request("call.end", { operationId, callId, result: { slept: true } });
} catch (error) {
  if (!work.signal.aborted) throw error;
  process.exitCode = 1;
}
setImmediate(() => socket.end());
