"""Where the systemd units go, and their text for this installation."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from ..protocol import paths
from ..protocol.errors import Refused

SERVICE, SOCKET = "ledger-supervisor.service", "ledger-supervisor.socket"
PACKAGE = Path(__file__).resolve().parent.parent


class Scope(NamedTuple):
    name: str
    units: Path
    config: Path
    systemctl: list[str]

    def control(self, *words: str) -> str | None:
        """Run systemctl. Returns what went wrong, if anything did."""
        try:
            done = subprocess.run([*self.systemctl, *words], capture_output=True, text=True, errors="replace")
        except OSError as error:
            return f"systemctl: {error.strerror}"
        return " ".join(done.stderr.split()) or "systemctl failed" if done.returncode else None


def scope(*, user: bool) -> Scope:
    if user:
        config_home = os.environ.get("XDG_CONFIG_HOME") or os.path.join(paths.home(), ".config")
        return Scope(
            "user", Path(config_home, "systemd/user"), Path(paths.user_config()), ["systemctl", "--user"]
        )
    if os.geteuid() != 0:
        raise Refused("the system's units need root; add --user for your own")
    return Scope("system", Path("/etc/systemd/system"), Path(paths.SYSTEM_CONFIG), ["systemctl"])


def shipped(name: str) -> str:
    """A file from the checkout's top folders, which a wheel carries inside the package."""
    in_wheel = PACKAGE / "_shipped" / name
    return (in_wheel if in_wheel.exists() else PACKAGE.parent / name).read_text()


def _quote(text: str) -> str:
    """One word of a unit file, whatever it holds."""
    escaped = "".join(
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\' else f"\\x{byte:02x}"
        for byte in os.fsencode(text)
    )
    return '"{}"'.format(escaped.replace("%", "%%"))


def start_lines(python: str, search_path: list[str]) -> str:
    if re.fullmatch(r"[\w/.+@-]+", python, re.ASCII):
        program = python
    else:
        # systemd refuses some characters in a program's path, but none in an argument.
        program = '/bin/sh -c \'exec "$$0" "$$@"\' ' + _quote(python).replace("$", "$$")
    environment = f"Environment={_quote('PYTHONPATH=' + ':'.join(search_path))}\n" if search_path else ""
    return f"{environment}ExecStart={program} -P -m {PACKAGE.name} serve"


def _missing_search_path() -> list[str]:
    """What a bare Python, as systemd starts it, needs on its path to find this very package."""
    probe = f"import {PACKAGE.name} as p, trio, pydantic; print(p.__file__)"
    found = subprocess.run([sys.executable, "-P", "-c", probe], capture_output=True, env={}, cwd="/").stdout
    if found and Path(os.fsdecode(found.removesuffix(b"\n"))).resolve().parent == PACKAGE:
        return []
    given = [os.path.abspath(each) for each in os.environ.get("PYTHONPATH", "").split(":") if each]
    return list(dict.fromkeys([str(PACKAGE.parent), *given]))


def render(where: Scope) -> dict[str, str]:
    lines = start_lines(sys.executable, _missing_search_path())
    service = re.sub(
        r"^#.*\nExecStart=.*", lambda _: lines, shipped(f"systemd/{where.name}/{SERVICE}"), flags=re.M
    )
    return {SERVICE: service, SOCKET: shipped(f"systemd/{where.name}/{SOCKET}")}
