"""Starting a Python process of our own that nothing in the environment can steer."""

import os
import sys
from collections.abc import Callable

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))


def python_running(main: Callable[[], object]) -> list[str]:
    """A command line for `main`, which may import this package and the standard library only."""
    module, name = main.__module__, main.__name__
    script = f"import sys; sys.path.append(sys.argv.pop(1)); from {module} import {name}; {name}()"
    return [sys.executable, "-IS", "-c", script, _PACKAGE_FOLDER]
