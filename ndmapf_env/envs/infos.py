"""Infos in their two forms. Flat ones hold numbers and arrays alone, with the same keys at every step."""

from typing import Any

import numpy as np

from ndmapf_env.arrays import Array
from ndmapf_env.sim.observation import BLOCKED, COLLIDED, IN_TRANSIT

FLAGS = {"in_transit": IN_TRANSIT, "collided": COLLIDED, "blocked": BLOCKED}
_BITS = np.array(list(FLAGS.values()), np.int8)[:, None, None]
_CODES = sum(FLAGS.values()) + 1


def flag_arrays(codes: Array) -> dict[str, Array]:
    """Return each flag as an array, from `codes` of the shape (episode, agent)."""
    return dict(zip(FLAGS, (codes & _BITS).astype(bool)))


def templates(others: dict[str, Any]) -> list[dict[str, Any]]:
    """Return an info to copy for each code of flags. Copying is much faster than building one."""
    return [{**{name: bool(code & bit) for name, bit in FLAGS.items()}, **others} for code in range(_CODES)]
