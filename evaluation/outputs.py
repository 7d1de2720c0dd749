"""Writing results without losing a file that someone else wrote, or has changed."""

import hashlib
import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock

from ndmapf_env import InputError
from ndmapf_env.files.archive import read_archive
from ndmapf_env.files.storage import encoded, read_bytes, read_text, require_fitting_suffix, write_atomically

PICTURE_MARK = "Made by ndmapf"
_LEDGER = ".ndmapf-files.json"
_LOCK = ".ndmapf.lock"
_ANY_SIZE = 1 << 62


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder for one writer. The system releases the lock when its holder dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another run is writing to {folder}. Use another output folder.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
    with lock:
        yield


def _refusal(path: Path) -> InputError:
    return InputError(
        f"{path} is there already, and this command did not write it. Move it, or choose another name."
    )


def require_room_for_archive(path: Path, kind: str) -> None:
    """Raise unless `path` is free, or holds an earlier file of the same kind."""
    require_fitting_suffix(path, ".npz", ".zip")
    if path.exists():
        try:
            read_archive(path, kind)
        except InputError:
            raise _refusal(path) from None


def require_room_for_picture(path: Path) -> None:
    if path.exists() and not (path.is_file() and PICTURE_MARK.encode() in read_bytes(path, _ANY_SIZE)):
        raise _refusal(path)


def save_figure(figure: Any, path: Path) -> None:
    """Save a figure in the format of its suffix. It is marked as ours if the format has metadata."""
    kind = path.suffix.lstrip(".").lower() or "png"
    buffer = io.BytesIO()
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path}: pictures are .png, .svg, .pdf or .jpg files.")
    marks = {"metadata": {"Creator": PICTURE_MARK}} if kind in ("png", "svg", "pdf", "eps", "ps") else {}
    figure.savefig(
        buffer, format=kind, **({"pil_kwargs": {"comment": PICTURE_MARK}} if kind[:2] == "jp" else marks)
    )
    write_atomically(path, buffer.getvalue())


def holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and read_bytes(path, _ANY_SIZE) == data


def set_aside(path: Path) -> None:
    """Keep a file under a free name beside its own."""
    if path.exists():
        names = (path.with_name(f"{path.stem}.old{number}{path.suffix}") for number in count(1))
        path.rename(next(name for name in names if not name.exists()))


def write_beside(path: Path, data: bytes) -> None:
    """Write a file. Another file of that name is kept under a new name."""
    if not holds(path, data):
        set_aside(path)
        write_atomically(path, data)


def written_checksums(folder: Path) -> dict[str, str]:
    """Return the checksum that each file had when `write_files` wrote it."""
    with suppress(ValueError, TypeError):
        return dict(json.loads(read_text(folder / _LEDGER)))
    return {}


def write_files(folder: Path, files: Mapping[str, bytes | str]) -> None:
    """Write several files.

    A file in the way is replaced if it is as this function left it, and otherwise set aside.
    """
    ledger = written_checksums(folder)
    for name, content in files.items():
        path = folder / name
        data = encoded(content) if isinstance(content, str) else content
        if not holds(path, data):
            is_as_left = path.is_file() and checksum(read_bytes(path, _ANY_SIZE)) == ledger.get(name)
            if not is_as_left:
                set_aside(path)
            write_atomically(path, data)
        ledger[name] = checksum(data)
    write_atomically(folder / _LEDGER, json.dumps(ledger))
