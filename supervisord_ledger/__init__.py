"""Structured concurrency across processes.

Only the names in `__all__` are public. They load on first use, so that the command line starts fast.
"""

from .protocol.version import __version__ as __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or name[:1].isupper() or name == "init_supervisor_ledger":
            from . import api

            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*globals(), *__getattr__("__all__")]
