"""Keeping two runs out of one folder."""

import json
import os
import secrets
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock
import psutil

from ndmapf_env import InputError
from ndmapf_env.files.storage import write_atomically

_LOCK = ".ndmapf.lock"
_LEASE = ".ndmapf.lease"
_RENEWAL_SECONDS = 1.0
_SILENT_RENEWALS = 10  # A holder on another machine that misses this many is taken to be dead.


def _has_file_locks(folder: Path) -> bool:
    """Return whether the folder's file system has `flock`, which the home folders of some clusters lack."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _content(lease: Path) -> bytes | None:
    with suppress(FileNotFoundError):
        return lease.read_bytes()
    return None


def _process(pid: int) -> dict[str, Any]:
    return {"host": socket.gethostname(), "pid": pid, "began": round(psutil.Process(pid).create_time())}


def _is_held(lease: Path) -> bool:
    """Return whether a lease's holder is alive. It compares no clocks, since those of machines can differ."""
    seen = _content(lease)
    with suppress(ValueError, LookupError, TypeError):
        holder = json.loads(seen or b"")
        if holder["host"] == socket.gethostname():
            with suppress(psutil.Error):
                is_running = psutil.Process(holder["pid"]).status() != psutil.STATUS_ZOMBIE
                return is_running and abs(_process(holder["pid"])["began"] - holder["began"]) <= 2
            return False
    print(f"ndmapf: checking whether another machine still writes to {lease.parent}.", file=sys.stderr)
    for _ in range(_SILENT_RENEWALS):
        time.sleep(_RENEWAL_SECONDS)
        if (now := _content(lease)) != seen:
            return now is not None
    return False


@contextmanager
def _leased(lease: Path) -> Iterator[None]:
    """Hold a file that names this process, and keep renewing it. A dead holder's lease is taken over."""
    token = secrets.token_hex(8)
    own = _process(os.getpid()) | {"token": token}
    if (seen := _content(lease)) is not None:
        if _is_held(lease) or _content(lease) not in (seen, None):
            raise FileExistsError
        lease.unlink(missing_ok=True)
    with open(lease, "x", encoding="utf-8") as file:
        json.dump(own, file)
    done = threading.Event()

    def is_ours() -> bool:
        return token.encode() in (_content(lease) or b"")

    def renew() -> None:
        for renewal in count():
            if done.wait(_RENEWAL_SECONDS) or not is_ours():
                return
            with suppress(InputError):
                write_atomically(lease, json.dumps(own | {"renewal": renewal}))

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        if is_ours():
            lease.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder for one writer. The lock does not outlast its holder, even one that is killed."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if has_file_locks := _has_file_locks(folder):
                stack.enter_context(filelock.FileLock(folder / _LOCK).acquire(timeout=0))
            # Another machine may lack the locks that this one has.
            if not has_file_locks or (folder / _LEASE).exists():
                stack.enter_context(_leased(folder / _LEASE))
        except OSError as error:
            if isinstance(error, filelock.Timeout | FileExistsError) and folder.is_dir():
                raise InputError(f"Another run is writing to {folder}. Use another output folder.") from None
            raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
        yield
