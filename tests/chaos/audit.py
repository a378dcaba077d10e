"""The checks. Each compares the ledger with evidence that does not pass through the daemon."""

import contextlib
import shutil
import time

from support.wire import RpcError

from . import evidence
from .plan import KEY_HELD, NO_DAEMON, STOPPED
from .scripts import LEFTOVER

_LAST_HOOKS = ("ended", "crashed")


def _operations_in(notes):
    return {words[1] for words in notes if words[0] in ("operation", "call")}


class Audit:
    def __init__(self, stage, host, options, report):
        self._stage, self._host, self._options, self._report = stage, host, options, report
        self._acknowledged = []
        self._looked_at = time.monotonic()

    def look(self, scenes):
        """Check what has ended. Returns the scenes that go on."""
        # In this order: an operation that was noted before the listing and is not in it has ended.
        notes = {scene: scene.notes() for scene in scenes}
        deserted = {scene for scene in scenes if scene.participants_gone()}
        live = self._host.link.call("operation.list")["operations"]
        busy = {operation["description"]: operation for operation in live}
        processes, going_on = self._stage.processes(), []
        since, self._looked_at = max(self._looked_at, self._host.up_since), time.monotonic()
        for scene in scenes:
            scene.waited += self._looked_at - since
            present = processes[str(scene.folder)]
            if notes[scene] and scene.name not in busy and not scene.examined:
                scene.examined = True
                self._nothing_left(scene, notes[scene], present)
            if scene in deserted and not present and scene.name not in busy:
                self._conclude(scene)
            elif scene.waited > self._options.patience:
                self._give_up(scene, present, busy.get(scene.name))
            else:
                going_on.append(scene)
        return going_on

    def look_back(self):
        """With every scene over, and after a last kill of the daemon unless this is a soak."""
        messages, after = [], 0
        while (page := self._host.link.call("bus.read", afterSeq=after, limit=1000))["messages"]:
            messages += [each | {"payload": None} for each in page["messages"]]
            after = page["lastSeq"]
        stored = {(each["id"], each["seq"]) for each in messages}
        for name, notes in self._acknowledged:
            for loss in self._losses(notes, self._documents(notes), stored):
                self._report.find("lost", f"{name}, in the end: {loss}")
        for path in list(self._host.hooks.iterdir()):
            for problem in self._hook_problems(path.name, []):
                self._report.find("hook", problem)
        for lease in self._host.link.call("lease.list")["leases"]:
            self._report.find("stuck", f"a lease is still held: {lease}")

    def _nothing_left(self, scene, notes, present):
        if left := [process for process in present if process.name == LEFTOVER]:
            pids = [process.pid for process in left]
            self._report.find("process", f"{pids} outlived the operation", scene)
            for process in left:
                process.send(9)
        self._no_files(scene, notes)

    def _no_files(self, scene, notes):
        registered = [scene.folder / words[1] for words in notes if words[0] == "temp"]
        if left := [path.name for path in (*registered, *scene.folder.glob("*.temp")) if path.exists()]:
            self._report.find("file", f"{left} outlived the operation", scene)

    def _conclude(self, scene):
        notes, report = scene.notes(), self._report
        documents = self._documents(notes)
        if any(each and not each["removalTimestamp"] for each in documents.values()):
            report.find("stuck", "its operation is live but not listed", scene)
        self._no_files(scene, notes)
        for words in notes:
            report.counts[words[0]] += 1
            if words[0] == "twice":
                report.find("twice", " ".join(words[1:]), scene)
        if not self._options.soak:
            self._acknowledged.append((scene.name, notes))
        if not self._options.soak or time.monotonic() - scene.began < self._options.retention:
            stored = set()
            if any(words[0] == "message" for words in notes):
                found = self._host.link.call("bus.read", correlationId=scene.name, limit=1000)["messages"]
                stored = {(each["id"], each["seq"]) for each in found if "payloadError" not in each}
            for loss in self._losses(notes, documents, stored):
                report.find("lost", loss, scene)
        for operation in documents:
            for problem in self._hook_problems(operation, notes):
                report.find("hook", problem, scene)
        self._spared(scene, notes, documents)
        report.counts[f"{scene.kind} scene"] += 1
        shutil.rmtree(scene.folder)

    def _documents(self, notes):
        documents = dict.fromkeys(_operations_in(notes))
        for operation in documents:
            with contextlib.suppress(RpcError):
                documents[operation] = self._host.link.call("operation.get", operationId=operation)
        return documents

    @staticmethod
    def _losses(notes, documents, messages):
        calls = {
            (operation, call["callId"]): call
            for operation, document in documents.items()
            for call in (document["endedCalls"] if document else ())
        }
        for kind, *words in notes:
            call = calls.get(tuple(words[:2]), {})
            match kind:
                case "operation":
                    kept = documents[words[0]]
                case "completed":
                    kept = (documents[words[0]] or {}).get("operationState") == "completed"
                case "call":
                    kept = call and words[2:] in ([], [call["supervisorHandle"]])
                case "result":
                    kept = call.get("outcome") == "ended" and call["result"] == words[1]
                case "version":
                    kept = call.get("version") == int(words[2])
                case "message":
                    kept = (words[0], int(words[1])) in messages
                case _:
                    kept = True
            if not kept:
                yield f"{kind} {' '.join(words)} was acknowledged; the ledger has {call or 'no such thing'}"

    def _hook_problems(self, operation, notes):
        path = self._host.hooks / operation
        last = {call: (hook, handle) for hook, call, handle in evidence.read(path)}
        path.unlink(missing_ok=True)
        handles = {words[2]: words[3:] for words in notes if words[:2] == ["call", operation]}
        for call in {*last, *handles}:
            hook, handle = last.get(call, ("none", None))
            if hook not in _LAST_HOOKS:
                yield f"the last hook of call {call} in {operation} was: {hook}"
            elif handles.get(call, []) not in ([], [handle]):
                yield f"the last hook of call {call} in {operation} had handle {handle}, not {handles[call]}"

    def _spared(self, scene, notes, documents):
        for process, status in scene.statuses.items():
            if process in scene.shot or scene.role(process) == "front":
                continue
            if status not in (0, KEY_HELD, STOPPED, NO_DAEMON):
                self._report.find("bystander", f"participant {process.pid} ended with status {status}", scene)
        if scene.harmed or scene.plan.doomed:
            return
        status = scene.statuses[scene.initiator]
        never_began = status == KEY_HELD or (status == NO_DAEMON and self._host.down_until >= scene.began)
        if never_began and not notes:
            return
        self._report.counts["unharmed scene"] += 1
        endings = [(each["operationState"], each["reason"]) for each in documents.values() if each]
        if status != 0 or any(state != "completed" for state, _ in endings):
            self._report.find("bystander", f"nothing harmed it, but its status is {status}: {endings}", scene)

    def _give_up(self, scene, present, operation):
        names = [f"{process.name} {process.pid}" for process in present]
        check = "stuck" if operation or not scene.participants_gone() else "process"
        self._report.find(check, f"still there: {names}, {operation}", scene)
        for process in present:
            process.send(9)
