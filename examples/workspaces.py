"""A Supervisor that gives each call a folder, and keeps it for inspection if the call crashes.

Host it in the daemon with `supervisor = "workspaces:Workspaces"`, or run this file to use it in one program.
"""

import shutil
import tempfile
from pathlib import Path

from supervisord_ledger import (
    CallEndedInfo,
    CallStartedInfo,
    CrashedCallInfo,
    Supervisor,
    init_supervisor_ledger,
)


class Workspaces(Supervisor):
    supervisor_id = "workspaces"

    def on_call_started(self, info: CallStartedInfo) -> str:
        return tempfile.mkdtemp(prefix="workspace-")

    def on_call_ended(self, info: CallEndedInfo) -> None:
        shutil.rmtree(info.supervisor_handle, ignore_errors=True)

    def on_call_crashed(self, info: CrashedCallInfo) -> None:
        Path(info.supervisor_handle, "crash.txt").write_text(f"After {info.uptime}: {info.crash_reason}\n")


if __name__ == "__main__":
    with init_supervisor_ledger(Workspaces(), "example") as ledger, ledger.create_operation() as operation:
        with operation.start_call("draft") as call:
            Path(call.supervisor_handle, "draft.txt").write_text("work in progress")
            print("working in", call.supervisor_handle)
        print("gone afterwards:", not Path(call.supervisor_handle).exists())
