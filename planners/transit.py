"""Inferring from the observations which agents are in transit.

With the usual mask those are the agents that may only wait. Under right of way one that stands may be refused
every move too. But a view shows at its centre whether anyone stands there.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, IntArray
from ndmapf_env.sim.observation import AGENTS


class Locations(NamedTuple):
    vertices: IntArray
    in_transit: BoolArray


def _shows_one_standing(own: Mapping[str, Array]) -> bool:
    view = own.get("view")
    if view is None or np.ndim(view) != 3:  # Right of way is for grids alone.
        return False
    centre = len(view[AGENTS]) // 2
    return bool(view[AGENTS][centre][centre] > 0.25)


def _standing(suspects: list[int], vertices: IntArray, before: Locations | None) -> list[int]:
    """Return which of the suspects stands on the vertex that the others have left.

    It is the last one that arrived.
    """
    if len(suspects) == 1 or before is None:
        return suspects
    newcomers = [row for row in suspects if before.vertices[row] != vertices[row]]
    return newcomers or [row for row in suspects if not before.in_transit[row]]


def in_transit(
    observations: Sequence[Mapping[str, Array]],
    vertices: IntArray,
    only_waits: BoolArray,
    before: Locations | None = None,
) -> BoolArray:
    """Return which agents are in transit.

    All arguments have a row for each agent. `before` is from the last step; it settles the rare doubt.
    """
    suspects = [row for row in np.flatnonzero(only_waits).tolist() if _shows_one_standing(observations[row])]
    if not suspects:
        return only_waits
    found = only_waits.copy()
    for vertex in set(vertices[suspects].tolist()) - set(vertices[~only_waits].tolist()):
        found[_standing([row for row in suspects if vertices[row] == vertex], vertices, before)] = False
    return found
