"""Reading text as people save it, and writing files so that a crash loses nothing."""

import json
import os
import re
import secrets
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from ndmapf_env.checks import MAX_FILE_BYTES, InputError

FilePath = str | PathLike[str]

_CHUNK = 1 << 20
_WELL_KNOWN_SUFFIXES = {
    *(".csv", ".html", ".json", ".toml", ".tsv", ".txt", ".xlsx", ".yaml"),
    *(".npy", ".npz", ".parquet", ".zip"),
    *(".avi", ".gif", ".jpeg", ".jpg", ".mov", ".mp4", ".pdf", ".png", ".svg", ".webm", ".webp"),
}


def read_bytes(path: FilePath, limit: int = MAX_FILE_BYTES) -> bytes:
    """Read a file of at most `limit` bytes. Memory use follows the file's size, not the limit."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            chunks = []
            if size <= limit:
                chunks.append(file.read(size))
                size = len(chunks[0])
            while size <= limit and (chunk := file.read(_CHUNK)):  # A pipe has no size beforehand.
                chunks.append(chunk)
                size += len(chunk)
            if size <= limit:
                return b"".join(chunks)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    raise InputError(f"{path}: the file is past the size limit of {limit >> 20} MB.")


def read_text(path: FilePath, limit: int = MAX_FILE_BYTES) -> str:
    """UTF-8, -16 or -32 with or without a byte-order mark, else Windows-1252. Lines end in "\\n"."""
    data = read_bytes(path, limit)
    # A statistical detector would take the map ".@@.@." for UTF-16. This one goes by marks and zero bytes.
    found = json.detect_encoding(data)
    for encoding in [found, "cp1252"] if found.startswith("utf-8") else [found]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return with_plain_line_ends(text.lstrip("\ufeff").rstrip("\x1a"))
    raise InputError(f"{path}: this is not a text file; save it as UTF-8.")


def with_plain_line_ends(text: str) -> str:
    if "\r\r\n" in text:  # Windows line ends that were converted twice.
        text = re.sub(r"(?<!\r)\r{2,}+\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def numbered_lines(text: str, content: str = r"\S") -> Iterator[tuple[int, str]]:
    """Yield each line that has a character of the pattern `content`, with its number from 1.

    It reads only as far as it is asked to, so a reader can refuse a huge file quickly.
    """
    pattern = re.compile(content)
    number = 1
    end = 0
    while found := pattern.search(text, end):
        begin = text.rfind("\n", end, found.start()) + 1
        number += text.count("\n", end, begin)
        end = text.find("\n", found.start())
        end = len(text) if end < 0 else end
        yield number, text[begin:end]


def encoded(text: str) -> bytes:
    """Encode text as UTF-8.

    A file name from another encoding holds code points that UTF-8 lacks, and those become escapes.
    """
    return text.encode(errors="backslashreplace")


def require_fitting_suffix(path: FilePath, *fitting: str) -> None:
    """Refuse a name that promises another well-known format. The first of the `fitting` is the usual one."""
    suffix = Path(path).suffix.lower()
    if suffix in _WELL_KNOWN_SUFFIXES and suffix not in fitting:
        raise InputError(f"{path}: this would be no {suffix} file. Let its name end in {fitting[0]}.")


def cannot_write(path: Path, error: OSError) -> InputError:
    may_be_open = isinstance(error, PermissionError) and path.is_file()
    advice = " If it is open in another program, close it and try again." * may_be_open
    return InputError(f"{path}: cannot be written: {(error.strerror or str(error)).rstrip('.')}.{advice}")


def write_atomically(path: FilePath, data: bytes | str) -> None:
    """Write a file so that it is afterwards either unchanged or complete."""
    path = Path(path)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(partial, "xb") as file:
                file.write(encoded(data) if isinstance(data, str) else data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None
