"""Finding MovingAI maps and scenarios by name."""

import os
from pathlib import Path

import platformdirs

from ndmapf_env.checks import InputError
from ndmapf_env.files.storage import FilePath


def cache_folder() -> Path:
    return platformdirs.user_cache_path("ndmapf") / "movingai"


def find(name: FilePath, suffix: str, data: FilePath | None = None) -> Path:
    """Return `name` if it is a file, and else the file of that name in `data`, NDMAPF_DATA or the cache."""
    path = Path(name).expanduser()
    if data is None and path.exists() and not path.is_dir():
        return path
    folders = [
        Path(folder)
        for folder in ([data] if data else [os.environ.get("NDMAPF_DATA"), cache_folder()])
        if folder
    ]
    if path.name == str(name):
        file = path.name if path.suffix.lower() == suffix else path.name + suffix
        for folder in folders:
            for inside in [folder, *sorted(folder.glob("*/"))]:
                if (inside / file).is_file():
                    return inside / file
        raise InputError(
            f"{name}: no such {suffix} file here or in {' or '.join(map(str, folders))}. "
            "Run `ndmapf fetch`, or set NDMAPF_DATA to the folder with the MovingAI files."
        )
    raise InputError(f"{name}: no such file.")
