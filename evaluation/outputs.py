"""Writing results without losing a file that someone else wrote, or has changed."""

import hashlib
import io
import json
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

from ndmapf_env import InputError
from ndmapf_env.files.archive import read_archive
from ndmapf_env.files.storage import (
    cannot_write,
    encoded,
    read_bytes,
    read_text,
    require_fitting_suffix,
    write_atomically,
)

PICTURE_MARK = "Made by ndmapf"
LEDGER = ".ndmapf-files.json"
_ANY_SIZE = 1 << 62


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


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


def set_aside(path: Path) -> Path | None:
    """Keep a file under a free name beside its own, and return that name."""
    if not path.exists():
        return None
    names = (path.with_name(f"{path.stem}.old{number}{path.suffix}") for number in count(1))
    try:
        return path.rename(next(name for name in names if not name.exists()))
    except OSError as error:
        raise cannot_write(path, error) from None


def write_beside(path: Path, data: bytes) -> None:
    """Write a file. Another file of that name is kept under a new name."""
    if not holds(path, data):
        set_aside(path)
        write_atomically(path, data)


def written_checksums(folder: Path) -> dict[str, str]:
    """Return the checksum that each file had when `write_files` wrote it."""
    with suppress(ValueError, TypeError):
        return dict(json.loads(read_text(folder / LEDGER)))
    return {}


def write_files(folder: Path, files: Mapping[str, bytes | str]) -> None:
    """Write several files, or none if one cannot be written, as one that is open on Windows cannot.

    A file in the way is replaced if it is as this function left it, and otherwise set aside.
    """
    ledger = written_checksums(folder)
    with ExitStack() as undo:
        for name, content in files.items():
            path = folder / name
            data = encoded(content) if isinstance(content, str) else content
            if not holds(path, data):
                _replace(path, data, ledger.get(name), undo)
            ledger[name] = checksum(data)
        write_atomically(folder / LEDGER, json.dumps(ledger))
        undo.pop_all()


def _replace(path: Path, data: bytes, as_left: str | None, undo: ExitStack) -> None:
    old = read_bytes(path, _ANY_SIZE) if path.is_file() else None
    if old is not None and checksum(old) == as_left:
        write_atomically(path, data)
        undo.callback(write_atomically, path, old)
        return
    if aside := set_aside(path):
        undo.callback(aside.rename, path)
    write_atomically(path, data)
    undo.callback(path.unlink)
