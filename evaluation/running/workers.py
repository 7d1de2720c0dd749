"""Running a function over tasks: here, in worker processes, or on a Dask cluster."""

import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
import psutil
from loky import ProcessPoolExecutor

from evaluation.extras import require
from ndmapf_env import InputError

Task = TypeVar("Task")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass
class Lost:
    """Stands for the result of a task whose worker died, or that could not be sent to one."""

    traceback: str


def _result(future: Any) -> Any:
    try:
        return future.result()
    except Exception:
        return Lost(traceback.format_exc())


def _packed(function: Callable[[Task], Any], task: Task) -> bytes:
    try:
        return cloudpickle.dumps((function, task))
    except Exception as error:
        raise InputError(
            f"A method cannot be sent to a worker ({error}); use workers=1, or its import path."
        ) from None


def _call(packed: bytes) -> Any:
    function, task = cloudpickle.loads(packed)
    return function(task)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch(process: psutil.Process) -> None:
        try:
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=(psutil.Process(parent),), daemon=True).start()


def in_processes(
    function: Callable[[Task], Any], tasks: Sequence[Task], workers: int
) -> Generator[tuple[Task, Any], None, None]:
    """Yields each task with its result. Each worker is a pool of its own, so a death costs one task alone."""
    waiting, idle = list(reversed(tasks)), list[ProcessPoolExecutor]()
    running: dict[Future[Any], tuple[Task, ProcessPoolExecutor]] = {}
    # Loky replaces a worker that has grown, which suits us, but it warns of a leak.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped)", module="loky")
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                packed = _packed(function, waiting[-1])
                if not idle:
                    idle.append(
                        ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)
                    )
                future = idle[-1].submit(_call, packed)
                running[future] = waiting.pop(), idle.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                (task, pool), result = running.pop(future), _result(future)
                if isinstance(result, Lost):
                    pool.shutdown(kill_workers=True)
                else:
                    idle.append(pool)
                yield task, result
    finally:
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(kill_workers=True)


def on_cluster(
    function: Callable[[Task], Any], tasks: Sequence[Task], address: str
) -> Generator[tuple[Task, Any], None, None]:
    """The same on a Dask cluster, which tries a task again when its worker dies."""
    require("cluster", "Running on a Dask scheduler")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        waiting, running, finishing = iter(tasks), dict[Any, Task](), as_completed(loop=client.loop)

        def top_up() -> None:
            # A window of tasks keeps a large sweep's instances out of the scheduler's memory.
            for task in islice(waiting, max(4 * len(client.nthreads()) + 64 - len(running), 0)):
                future = client.submit(_call, _packed(function, task), pure=False)
                running[future.key] = task
                finishing.add(future)

        top_up()
        for future in finishing:
            yield running.pop(future.key), _result(future)
            top_up()
