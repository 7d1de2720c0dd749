"""Watching the running jobs: a time limit for each, and a notice when none has ended for a long time."""

import faulthandler
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ndmapf_env.compiled.clock import clock

_POLL_SECONDS = 0.1
_FIRST_SILENCE = 30.0  # seconds; it doubles with each notice
_MOST_NAMED = 4


@contextmanager
def ending_the_process_after(seconds: float) -> Iterator[None]:
    """End this worker process if the enclosed work takes too long.

    Compilation does not count. Python's fault handler ends even code that holds the GIL.
    """
    deadline = clock() + seconds
    done = threading.Event()

    def keep_setting(sink: int) -> None:
        while (left := deadline - clock()) > 0:
            faulthandler.dump_traceback_later(left + 5 * _POLL_SECONDS, exit=True, file=sink)
            if done.wait(_POLL_SECONDS):
                faulthandler.cancel_dump_traceback_later()
                return
        os._exit(1)

    with open(os.devnull, "w") as sink:
        watcher = threading.Thread(target=keep_setting, args=(sink.fileno(),), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()


class Watchdog:
    """While it is entered, it names the running jobs on standard error if none has ended for a long time."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._running = dict[str, float]()
        self._since = time.monotonic()
        self._patience = _FIRST_SILENCE
        self._done = threading.Event()

    def began(self, name: str) -> None:
        self._running[name] = time.monotonic()

    def ended(self, name: str) -> None:
        self._running.pop(name, None)
        self._since = time.monotonic()
        self._patience = _FIRST_SILENCE

    def _watch(self) -> None:
        while not self._done.wait(min(1.0, _FIRST_SILENCE / 4)):
            now = time.monotonic()
            running = list(self._running.items())[:_MOST_NAMED]
            if running and now - self._since > self._patience:
                self._patience *= 2
                jobs = "; ".join(f"{name} ({now - began:.0f} s)" for name, began in running)
                print(f"ndmapf: still waiting for {jobs}.", file=sys.stderr, flush=True)

    def __enter__(self) -> "Watchdog":
        if self._enabled:
            threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
