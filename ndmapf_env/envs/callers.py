"""Noticing the parts of Stable-Baselines3 that an env must warn of.

They do not tell an env that they wrap it, so `reset` looks for them among its callers.
"""

import inspect
import warnings
from typing import Any

TRUNCATED_BYTES = (
    'Under VecNormalize, Stable-Baselines3 stores observation="bytes" as whole numbers, which cuts most '
    'normalised values to 0. Use observation="flat", or norm_obs=False.'
)
_MOST_FRAMES = 40


def sb3_callers() -> dict[str, Any]:
    """Return SB3's functions and methods among the callers, by qualified name, each with its `self`."""
    found = {}
    frame = inspect.currentframe()
    for _ in range(_MOST_FRAMES):
        if frame is None:
            break
        if frame.f_globals.get("__name__", "").startswith(("stable_baselines3.", "sb3_contrib.")):
            found[frame.f_code.co_qualname] = frame.f_locals.get("self")
        frame = frame.f_back
    return found


def warn_of_normalised_bytes(form: str) -> None:
    if form == "bytes" and getattr(sb3_callers().get("VecNormalize.reset"), "norm_obs", False):
        warnings.warn(TRUNCATED_BYTES, stacklevel=3)
