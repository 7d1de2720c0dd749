"""Running a function over tasks in worker processes."""

import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle
import psutil
from loky import BrokenProcessPool, ProcessPoolExecutor

from evaluation.running.watchdog import ending_the_process_after
from ndmapf_env import InputError

Item = TypeVar("Item")
OVERRAN = "It was stopped at the job's time limit"
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_SAFE_PATH = "PYTHONSAFEPATH"  # Without it, a worker begins by importing from the working directory.
_VARIABLES = dict.fromkeys((*_THREAD_LIMITS, _SAFE_PATH), "1")
_FILES_FOR_A_WORKER = 8
_SPARE_FILES = 64
_POLL_SECONDS = 0.2  # On Windows, Ctrl-C does not interrupt a wait.


@dataclass
class Lost:
    """Stands for the result of a task whose worker died, or that could not be sent to one."""

    traceback: str
    is_own_fault: bool = True


def died(message: str, elapsed: float, seconds: float | None) -> Lost:
    """Describe a task whose process has ended."""
    if seconds is not None and elapsed >= seconds:
        return Lost(f"{OVERRAN} of {seconds:g} s.")
    return Lost(message)


def _result(future: Any, elapsed: float, seconds: float | None) -> Any:
    try:
        return future.result()
    except BrokenProcessPool:
        return died(traceback.format_exc(), elapsed, seconds)
    except Exception:
        return Lost(traceback.format_exc())


def packed(function: Callable[[Item], Any], task: Item) -> bytes:
    try:
        return cloudpickle.dumps((function, task))
    except Exception as error:
        raise InputError(
            f"A method cannot be sent to a worker ({error}); use workers=1, or its import path."
        ) from None


def call(work: bytes, seconds: float | None) -> Any:
    function, task = cloudpickle.loads(work)
    with nullcontext() if seconds is None else ending_the_process_after(seconds):
        return function(task)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch(process: psutil.Process) -> None:
        try:
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    os.environ.pop(_SAFE_PATH, None)  # A method may start scripts of its own.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=(psutil.Process(parent),), daemon=True).start()


def _with_enough_files(workers: int) -> int:
    """Raise the soft limit on open files for this many workers. Return how many it then has room for."""
    if sys.platform == "win32":
        return workers
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    in_use = psutil.Process().num_fds() + _SPARE_FILES
    needed = in_use + _FILES_FOR_A_WORKER * workers
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return workers
    with suppress(ValueError, OSError):  # macOS has a ceiling below its hard limit.
        wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        soft = wanted
    if (room := max((soft - in_use) // _FILES_FOR_A_WORKER, 1)) < workers:
        message = f"The limit of {soft} open files leaves room for {room} of the {workers} workers."
        warnings.warn(f"{message} Raise it with ulimit -n.", stacklevel=2)
    return min(room, workers)


def in_processes(
    function: Callable[[Item], Any],
    tasks: Sequence[Item],
    workers: int,
    seconds: float | None = None,
    began: Callable[[Item], None] = lambda _: None,
) -> Generator[tuple[Item, Any], None, None]:
    """Run the tasks in processes, and yield each with its result.

    Each worker is a pool of its own, so a crash loses only one task.
    """
    workers = _with_enough_files(min(workers, len(tasks)))
    waiting = list(reversed(tasks))
    idle = list[ProcessPoolExecutor]()
    running: dict[Future[Any], tuple[Item, ProcessPoolExecutor, float]] = {}
    # Loky replaces a worker that has grown, which suits us, but it warns of a leak.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped)", module="loky")
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                work = packed(function, waiting[-1])
                began(waiting[-1])
                if not idle:
                    idle.append(
                        ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_VARIABLES)
                    )
                future = idle[-1].submit(call, work, seconds)
                running[future] = waiting.pop(), idle.pop(), time.monotonic()
            for future in wait(running, _POLL_SECONDS, return_when=FIRST_COMPLETED).done:
                task, pool, since = running.pop(future)
                result = _result(future, time.monotonic() - since, seconds)
                if isinstance(result, Lost):
                    pool.shutdown(kill_workers=True)
                else:
                    idle.append(pool)
                yield task, result
    finally:
        for pool in [*idle, *(pool for _, pool, _ in running.values())]:
            pool.shutdown(kill_workers=True)
