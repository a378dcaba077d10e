"""`run --detach`: a front of its own, in a session of its own, with its output in a file."""

import contextlib
import fcntl
import os
import signal
import stat
import time

from ..processes import roles
from ..protocol import paths, statuses
from ..protocol.errors import Refused
from ..protocol.framing import Json
from . import front
from .channel import Channel
from .inherited import Inherited
from .job import Job


def launch(job: Job, inherited: Inherited) -> int:
    """Print the operation's id once the command runs, or say why it will not."""
    job.output_path, output = _create_output()
    ours, theirs = Channel.pair()
    pid = os.fork()
    if pid == 0:
        roles.take_name(roles.DETACHED)
        ours.close()
        os.setsid()
        inherited.let_go(of_stderr=True)
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.close(output)
        front.run(job, inherited, lambda news: _pass_on(news, theirs, job))
    theirs.close()
    signal.pthread_sigmask(signal.SIG_SETMASK, inherited.mask)
    try:
        news: Json = next(
            iter(ours.receive(wait=True)), {"status": statuses.OUR_ERROR, "message": "the job vanished"}
        )
    except KeyboardInterrupt:
        os.kill(pid, signal.SIGTERM)
        raise
    if "status" in news:
        os.unlink(job.output_path)
        front.say(news["message"])
        return int(news["status"])
    print(news["variables"][paths.OPERATION_VARIABLE])
    return 0


def _pass_on(news: Json, launcher: Channel, job: Job) -> None:
    assert job.output_path is not None
    launcher.send(**news)
    if "status" in news:
        with contextlib.suppress(OSError):
            os.utime(job.output_path)  # its history starts now, however long it was silent
    else:
        _expire_outputs(os.path.dirname(job.output_path), news["history"])


def _create_output() -> tuple[str, int]:
    problem = None
    for folder in (
        os.path.join(paths.user_state_dir(), "output"),
        f"/var/tmp/ledger-supervisor-{os.geteuid()}",
    ):
        try:
            os.makedirs(os.path.dirname(folder), mode=0o700, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                os.mkdir(folder, 0o700)
            found = os.lstat(folder)
            if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o022:
                raise PermissionError(f"{folder} is not a folder of your own")
            path = os.path.join(
                folder, f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{os.urandom(4).hex()}.log"
            )
            output = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o600)
        except OSError as error:
            problem = problem or error
        else:
            # Held for as long as anything of the job can write.
            fcntl.flock(output, fcntl.LOCK_SH)
            return path, output
    raise Refused(f"cannot keep the job's output: {problem}")


def _expire_outputs(folder: str, history: float) -> None:
    """The files are the user's own, so each detached job removes those whose history has expired."""
    with contextlib.suppress(OSError):
        for entry in os.scandir(folder):
            with contextlib.suppress(OSError):
                if (
                    entry.name.endswith(".log")
                    and entry.is_file()
                    and entry.stat().st_mtime < time.time() - history
                ):
                    with open(entry.path, "rb") as file:
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        os.unlink(entry.path)
