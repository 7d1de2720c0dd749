"""The files that a method's results depend on: its source, its weights, and whatever else it reads."""

import hashlib
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

from evaluation.running.libraries import is_installed_file

Dependencies = dict[str, str]
"""From a file's absolute path to a hash of its content."""

MISSING, CHANGING = "missing", "changing"
_REHASHED_BYTES = 1 << 20  # A larger file is hashed again only if its times have changed.
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/")
_OUTPUT_SUFFIXES = (".log", ".jsonl", ".nbi", ".nbc", ".lock")  # logs, and Numba's cache
_WRITING = os.O_WRONLY | os.O_RDWR


class Watchlist(NamedTuple):
    sources: tuple[str, ...] = ()  # and models: they must not change at all
    named: tuple[str, ...] = ()  # by an option or an attribute; one that a job changes is its output
    all_reads: bool = False  # whether to note every other file that Python opens for reading


def _stamp(path: str) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def _hash(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return MISSING


@lru_cache(maxsize=1024)
def _hash_as_of(path: str, stamp: tuple[int, ...]) -> str:
    return _hash(path)


def content_hash(path: str) -> str:
    stamp = _stamp(path)
    return _hash_as_of(path, stamp) if stamp and stamp[0] > _REHASHED_BYTES else _hash(path)


def can_matter(path: str) -> bool:
    """An empty file is taken for a mark that somebody set."""
    if path.startswith(_SYSTEM_FOLDERS) or path.endswith(_OUTPUT_SUFFIXES):
        return False
    return os.path.isfile(path) and os.path.getsize(path) > 0 and not is_installed_file(path)


class _Opened(threading.local):
    read: dict[str, Any] | None = None  # each file's stamp when it was first opened
    written: set[str]


_opened = _Opened()


def _note_opening(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _opened.read is not None and not isinstance(arguments[0], int):
        path = os.path.abspath(os.fsdecode(arguments[0]))
        if arguments[2] & _WRITING:
            _opened.written.add(path)
            return
        with suppress(ValueError):
            path = importlib.util.source_from_cache(path) if path.endswith(".pyc") else path
        _opened.read.setdefault(path, _stamp(path))


@cache
def _listen() -> None:
    sys.addaudithook(_note_opening)  # Python has no way to remove a hook; outside a job it does nothing.


@contextmanager
def noting_files(watchlist: Watchlist) -> Iterator[Dependencies]:
    """Yields a dict that afterwards holds the files that the enclosed work depended on."""
    before = {path: content_hash(path) for path in (*watchlist.sources, *watchlist.named)}
    found, read, written = Dependencies(), dict[str, Any](), set[str]()
    if watchlist.all_reads:
        _listen()
    outer: tuple[Any, Any] = _opened.read, getattr(_opened, "written", set())
    _opened.read, _opened.written = read, written
    try:
        yield found
    finally:
        _opened.read, _opened.written = outer
    for path, stamp in read.items():
        if path not in written and can_matter(path):
            found[path] = content_hash(path) if _stamp(path) == stamp else CHANGING
    for path, then in before.items():
        is_unchanged = content_hash(path) == then
        if path in watchlist.sources:
            found[path] = then if is_unchanged else CHANGING
        elif is_unchanged and path not in written and then != MISSING:
            found[path] = then
