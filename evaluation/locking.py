"""Keeping two runs out of one folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from ndmapf_env import InputError

_LEASE_SECONDS = 8.0


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder for one writer.

    It is a lease, because some clusters lack `flock`. That of a killed run on another machine is waited out.
    """
    lease = filelock.SoftFileLease(folder / ".ndmapf.lease", lease_duration=_LEASE_SECONDS)
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lease.acquire(timeout=1.25 * _LEASE_SECONDS))
        except filelock.Timeout:
            raise InputError(f"Another run is writing to {folder}. Use another output folder.") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
        yield
