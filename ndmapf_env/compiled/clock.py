"""A clock that stands still while kernels are compiled, so that no time limit pays for that."""

import time
from typing import Any

from numba.core import event


class _Stopwatch(event.Listener):
    """Numba holds its compiler lock while it compiles or loads, and takes it again for each part."""

    def __init__(self) -> None:
        self.depth = 0
        self.began = 0.0
        self.seconds = 0.0

    def on_start(self, event: Any) -> None:
        if self.depth == 0:
            self.began = time.perf_counter()
        self.depth += 1

    def on_end(self, event: Any) -> None:
        if self.depth == 1:
            self.seconds += time.perf_counter() - self.began
        self.depth = max(self.depth - 1, 0)


_compiler = _Stopwatch()
event.register("numba:compiler_lock", _compiler)


def clock() -> float:
    """Return a time in seconds that leaves out compiling kernels and loading them from the cache."""
    now = _compiler.began if _compiler.depth else time.perf_counter()
    return now - _compiler.seconds
