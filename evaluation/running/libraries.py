"""Telling our own code from anyone else's."""

import sys
from pathlib import Path
from typing import Any

OUR_PACKAGES = ("ndmapf_env", "planners", "evaluation")
_OUR_ROOT = Path(__file__).resolve().parents[2]


def is_ours(thing: Any) -> bool:
    """Return whether a class or function is ours.

    It checks the file, because a user's module may be named like ours.
    """
    file = getattr(sys.modules.get(str(getattr(thing, "__module__", ""))), "__file__", None)
    return isinstance(file, str) and any(
        Path(file).resolve().is_relative_to(_OUR_ROOT / package) for package in OUR_PACKAGES
    )
