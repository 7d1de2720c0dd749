"""Filling the cache with the MovingAI benchmark's maps and scenarios."""

import http.client
import io
import urllib.request
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from ndmapf_env.checks import MAX_FILE_BYTES, InputError
from ndmapf_env.files.storage import read_bytes, write_atomically

SITE = "https://movingai.com/benchmarks/mapf/"
ARCHIVES = ("mapf-map.zip", "mapf-scen-random.zip", "mapf-scen-even.zip")
CREDIT = "The MovingAI MAPF benchmark (Stern et al., 2019), under the Open Data Commons Attribution License."
_MAX_ZIP_BYTES = 256 << 20
_MAX_UNPACKED_BYTES = 1 << 30
_MAX_MEMBERS = 20_000


def _download(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            data = response.read(_MAX_ZIP_BYTES + 1)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"{url}: cannot be downloaded ({error}). Get it another way, and pass it with --zip."
        ) from None
    if len(data) > _MAX_ZIP_BYTES:
        raise InputError(f"{url}: the download is past the limit of {_MAX_ZIP_BYTES >> 20} MB.")
    return data


def _unpack(source: str, data: bytes) -> dict[Path, bytes]:
    """Return the maps and scenarios in a zip, each under at most the one folder that it lies in."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            files = {}
            sizes = [member.file_size for member in members]
            if (
                len(members) > _MAX_MEMBERS
                or sum(sizes) > _MAX_UNPACKED_BYTES
                or max(sizes, default=0) > MAX_FILE_BYTES
            ):
                raise InputError(f"{source}: it would unpack past the size limit.")
            for member in members:
                name = PureWindowsPath(member.filename)  # This reading knows both slashes, and drives.
                if name.anchor or ".." in name.parts or ":" in member.filename:
                    raise InputError(f"{source}: the entry {member.filename!r} points outside the folder.")
                if (
                    name.suffix.lower() in (".map", ".scen")
                    and not name.name.startswith(".")
                    and not member.is_dir()
                ):
                    files[Path(*name.parts[-2:])] = archive.read(member)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{source}: this is not a zip file, or it is damaged or cut short ({error})."
        ) from None
    if not files:
        raise InputError(f"{source}: it holds no .map or .scen files.")
    return files


def fetch(folder: Path, zips: Sequence[Path] = (), site: str = SITE) -> int:
    """Unpack local zips, or else the site's, and count the files.

    Nothing is written until every archive has been read whole, and each file appears whole or not at all.
    """
    files: dict[Path, bytes] = {}
    for path in zips:
        files |= _unpack(str(path), read_bytes(path, _MAX_ZIP_BYTES))
    if not zips:
        for archive in ARCHIVES:
            url = f"{site.rstrip('/')}/{archive}"
            files |= _unpack(url, _download(url))
    for name, content in files.items():
        if (folder / name).exists() and read_bytes(folder / name) != content:
            raise InputError(
                f"{folder / name} is there already, with other content. Move it away, or use --into."
            )
    for name, content in files.items():
        write_atomically(folder / name, content)
    return len(files)
