"""Telling the user's code from ours and from installed libraries."""

import os
import site
import sys
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGES = ("ndmapf_env", "planners", "evaluation")


def is_ours(thing: Any) -> bool:
    """For a class or a function."""
    file = getattr(sys.modules.get(str(getattr(thing, "__module__", ""))), "__file__", None)
    return isinstance(file, str) and os.path.realpath(file).startswith(_our_folders())


@cache
def _our_folders() -> tuple[str, ...]:
    return tuple(os.path.join(Path(__file__).resolve().parents[2], package, "") for package in _PACKAGES)


@cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return (*(os.path.join(os.path.realpath(folder), "") for folder in folders), *_our_folders())


def is_installed_file(path: str) -> bool:
    return os.path.realpath(path).startswith(_installed_folders())


def is_library(module_name: Any) -> bool:
    """Ours count as libraries. A notebook's cells have no file, and do not."""
    name = str(module_name)
    top = name.partition(".")[0]
    file = getattr(sys.modules.get(name), "__file__", None) or getattr(sys.modules.get(top), "__file__", None)
    if isinstance(file, str):
        return is_installed_file(file)
    return top in sys.stdlib_module_names
