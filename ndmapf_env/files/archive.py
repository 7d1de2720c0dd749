"""The container of our binary files: a NumPy .npz with a versioned JSON header, and no pickle."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ndmapf_env.arrays import Array
from ndmapf_env.checks import InputError
from ndmapf_env.files.storage import FilePath, read_bytes, require_fitting_suffix, write_atomically

VERSION = 1
_MAX_BYTES = 2 << 30
# What is written must be within the limit when it is read:
_MEMBER_OVERHEAD = 1024
_INCOMPRESSIBLE = 0.999


def check_version(path: FilePath, version: Any) -> None:
    if isinstance(version, bool) or version != VERSION:
        raise InputError(
            f"{path}: format version {version!r} is unknown; this ndmapf reads {VERSION}. Upgrade it."
        )


def write_archive(path: FilePath, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    require_fitting_suffix(path, ".npz", ".zip")
    text = json.dumps({"format": f"ndmapf-{kind}", "version": VERSION, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    if sum(array.nbytes + _MEMBER_OVERHEAD for array in members.values()) > _MAX_BYTES * _INCOMPRESSIBLE:
        raise InputError(
            f"{path}: this {kind} is past the limit of {_MAX_BYTES >> 30} GB, so it was not written."
        )
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **members)
    write_atomically(path, buffer.getvalue())


def read_archive(path: FilePath, kind: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays. The zip format's checksums reveal damage."""
    data = read_bytes(path, _MAX_BYTES)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks past the limit of {_MAX_BYTES >> 30} GB")
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        found = header["format"]
    except Exception as error:  # Damage surfaces as a dozen kinds of error in zipfile, zlib and NumPy.
        raise InputError(f"{path}: the file is damaged or is not an ndmapf {kind} file ({error}).") from None
    if found != f"ndmapf-{kind}":
        raise InputError(f"{path}: this is an {found} file, not an ndmapf-{kind} file.")
    check_version(path, header.get("version"))
    return header, arrays


@contextmanager
def unless_damaged(path: FilePath) -> Iterator[None]:
    """Report a missing or misshapen part of an archive, in the enclosed code, as a damaged file."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: the file is damaged ({type(error).__name__}: {error}).") from None
