"""Telling the user's code from ours and from installed libraries, wherever those are installed."""

import os
import sys
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

OUR_PACKAGES = ("ndmapf_env", "planners", "evaluation")
_OUR_ROOT = Path(__file__).resolve().parents[2]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()


def file_of(module_name: Any) -> str | None:
    file = getattr(sys.modules.get(str(module_name)), "__file__", None)
    return os.path.realpath(file) if isinstance(file, str) else None


def is_our_file(path: str) -> bool:
    return any(Path(path).is_relative_to(_OUR_ROOT / package) for package in OUR_PACKAGES)


def is_ours(thing: Any) -> bool:
    """Return whether a class or function is ours.

    It checks the file, because a user's module may be named like ours.
    """
    file = file_of(getattr(thing, "__module__", ""))
    return file is not None and is_our_file(file)


@cache
def _holds_installed_packages(folder: Path) -> bool:
    """Installers leave a .dist-info beside each package, also on PYTHONPATH or under `pip --target`."""
    if folder == _STANDARD_LIBRARY or folder.name in ("site-packages", "dist-packages"):
        return True
    return any(folder.glob("*.dist-info"))


@cache
def is_users_file(path: str) -> bool:
    """Return whether a file, given by its real path, is neither ours nor from an installed library."""
    on_the_path = {Path(entry).resolve() for entry in sys.path}
    folders = [folder for folder in Path(path).parents if folder in on_the_path]
    return not is_our_file(path) and not (folders and _holds_installed_packages(folders[0]))
