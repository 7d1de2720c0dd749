"""Running a function over tasks on a Dask cluster."""

import subprocess
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import cloudpickle

from evaluation.extras import require
from evaluation.running.workers import Item, Lost, call, died, packed
from ndmapf_env import InputError

_WAITING_TASKS = (
    64  # beyond four for each worker. A window keeps a large sweep out of the scheduler's memory.
)

# The answer goes to a copy of the standard output, and whatever the task prints to the standard error.
_CHILD = """
import os, pickle, sys
answer = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:], work, seconds = pickle.load(sys.stdin.buffer)
import cloudpickle
from evaluation.running.workers import call
cloudpickle.dump(call(work, seconds), answer)
answer.close()
"""


def _call_on_worker(work: bytes, seconds: float | None) -> Any:
    """Run a task on a Dask worker.

    A time limit ends the process, and a Dask worker has other tasks. So such a task gets its own.
    """
    if seconds is None:
        return call(work, None)
    began = time.monotonic()
    given = cloudpickle.dumps((sys.path, work, seconds))
    done = subprocess.run(
        [sys.executable, "-I", "-c", _CHILD], input=given, stdout=subprocess.PIPE, check=False
    )
    if done.returncode == 0 and done.stdout:
        return cloudpickle.loads(done.stdout)
    return died(f"Its process ended with the code {done.returncode}.", time.monotonic() - began, seconds)


def _connect(address: str) -> Any:
    require("cluster", "Running on a Dask scheduler")
    from distributed import Client

    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None


def _finishing(
    client: Any, tasks: Iterable[Item], submit: Callable[[Item], Any], window: Callable[[], int]
) -> Iterator[tuple[Item, Any]]:
    """Yield each task with its future, as it ends."""
    from distributed import as_completed

    waiting = iter(tasks)
    running = dict[Any, Item]()
    futures = as_completed(loop=client.loop)

    def top_up() -> None:
        for task in islice(waiting, max(window() - len(running), 0)):
            future = submit(task)
            running[future.key] = task
            futures.add(future)

    top_up()
    for future in futures:
        yield running.pop(future.key), future
        top_up()


def on_cluster(
    function: Callable[[Item], Any],
    tasks: Sequence[Item],
    address: str,
    seconds: float | None,
    began: Callable[[Item], None],
) -> Generator[tuple[Item, Any], None, None]:
    """Run the tasks on a cluster, and yield each with its result.

    Dask gives up on all the tasks that share a dying worker. So they are tried again one at a time, and only
    a task that kills its worker alone is held to account.
    """
    with _connect(address) as client:
        from distributed import KilledWorker

        def submit(task: Item) -> Any:
            began(task)
            return client.submit(_call_on_worker, packed(function, task), seconds, pure=False)

        def outcome(future: Any) -> Any:
            try:
                return future.result()
            except KilledWorker as error:
                return died(f"KilledWorker: {error}", 0.0, None)
            except BaseException as error:
                if isinstance(error, KeyboardInterrupt):
                    raise
                return Lost(f"{type(error).__name__}: {error}", is_own_fault=future.status == "error")

        suspects = []
        for task, future in _finishing(
            client, tasks, submit, lambda: 4 * len(client.nthreads()) + _WAITING_TASKS
        ):
            if isinstance(result := outcome(future), Lost):
                suspects.append(task)
            else:
                yield task, result
        for task, future in _finishing(client, suspects, submit, lambda: 1):
            yield task, outcome(future)
