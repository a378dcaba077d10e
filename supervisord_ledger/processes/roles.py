"""What our own processes tell the kernel about themselves.

Keepers know each other by process name, which works while the daemon is down and costs no extra read.
"""

import ctypes

KEEPER = "ledger-keeper"  # ends its own tree when told: an enclosing keeper only asks it
DETACHED = "ledger-detached"
DAEMON = "ledger-daemon"
SPARED = (DETACHED, DAEMON)  # belongs to no enclosing tree, and nor does anything below it

_PR_SET_NAME = 15
_PR_SET_CHILD_SUBREAPER = 36

libc = ctypes.CDLL(None, use_errno=True)


def take_name(name: str) -> None:
    """Call from the main thread: the name of a process is that thread's."""
    libc.prctl(_PR_SET_NAME, name.encode(), 0, 0, 0)


def adopt_orphans() -> None:
    if libc.prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1), 0, 0, 0):
        raise OSError(ctypes.get_errno(), "cannot become a child subreaper")
