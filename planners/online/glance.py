"""The team's state from the env's observations, in well under a microsecond for each agent."""

from typing import Any, NamedTuple

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.jit import kernel
from planners.observations import Observations

_UNSEEN = -1


class Glance(NamedTuple):
    agents: IntArray  # in the order of the observations
    time: int
    vertices: IntArray  # (agent,)
    in_transit: BoolArray  # (agent,)


@kernel
def _sort_out(
    intended: IntArray, indices: IntArray, masks: IntArray, vertices: IntArray, in_transit: BoolArray
) -> bool:
    """`indices` holds all agents' numbers, and then their vertices. Returns whether they make sense."""
    count, actions = len(vertices), intended.shape[1]
    for agent in range(count):
        vertices[agent], in_transit[agent] = _UNSEEN, False
    for row in range(count):
        agent, vertex = indices[row], indices[count + row]
        if not (0 <= agent < count and 0 <= vertex < len(intended)) or vertices[agent] != _UNSEEN:
            return False
        vertices[agent] = vertex
        for action in range(actions):
            in_transit[agent] |= intended[vertex, action] >= 0 and not masks[row * actions + action]
    return True


def glance(obs: Observations, instance: Instance) -> Glance | None:
    """None unless the observations are as the env gives them. It notices only the grossest faults."""
    count, graph = instance.num_agents, instance.graph
    try:
        rows: list[Any] = list(obs.values())
        if rows[0]["vertex"].dtype != np.int32:
            return None
        # Joining their bytes is four times as fast as any way to stack small arrays in NumPy.
        numbers = [row["agent"] for row in rows] + [row["vertex"] for row in rows]
        indices = np.frombuffer(b"".join(numbers), np.int32)
        masks = np.frombuffer(b"".join([row["action_mask"] for row in rows]), np.int8)
        time = rows[0]["time"].item()
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    if len(rows) != count or len(indices) != 2 * count or len(masks) != count * graph.num_actions:
        return None
    seen = Glance(indices[:count], time, np.empty(count, np.int32), np.empty(count, bool))
    return (
        seen if _sort_out(graph.outcomes.intended, indices, masks, seen.vertices, seen.in_transit) else None
    )
