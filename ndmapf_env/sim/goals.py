"""Lifelong goals. Each depends on nothing but the seed, the agent and its count of goals."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.checks import InputError
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import NEXT_GOALS, uniform
from ndmapf_env.model.instance import Instance


class GoalSource(NamedTuple):
    """Agent a takes its goals from `vertices[spans[a, FIRST] : spans[a, LAST]]`."""

    spans: IntArray  # (agent, 3), int32
    vertices: IntArray  # int32


FIRST, LAST, IS_LISTED = range(3)
NO_GOALS = GoalSource(np.zeros((0, 3), np.int32), np.zeros(0, np.int32))


def goal_source(instance: Instance) -> GoalSource:
    """Return where the later goals come from.

    An agent has its own list, or else draws from the vertices that it can reach and come back from.
    """
    regions = instance.graph.plain.regions
    by_region = regions.argsort(kind="stable")
    own_region = regions[instance.goal_indices]
    spans = np.zeros((instance.num_agents, 3), np.int32)
    spans[:, FIRST] = regions[by_region].searchsorted(own_region)
    spans[:, LAST] = regions[by_region].searchsorted(own_region, "right")
    parts = [by_region]
    end = len(by_region)
    for agent, later in enumerate(instance.next_goal_indices):
        if len(later):
            parts += [instance.goal_indices[agent : agent + 1], later]
            spans[agent] = (end, end + 1 + len(later), True)
            end += 1 + len(later)
    is_stuck = (own_region < 0) | (spans[:, LAST] - spans[:, FIRST] < 2)
    if is_stuck.any():
        agent = int(is_stuck.argmax())
        raise InputError(
            f'on_goal="next" needs goals that agents can leave and come back to, and the goal '
            f"{instance.goals[agent]!r} of agent {agent} is not one."
        )
    return GoalSource(spans, np.concatenate(parts).astype(np.int32))


@subkernel
def next_goal(source: GoalSource, seed: int, agent: int, reached: int, goal: int) -> int:
    """Return the goal after `goal`, with which the agent has reached this many.

    A list starts again at its end.
    """
    first = source.spans[agent, FIRST]
    count = source.spans[agent, LAST] - source.spans[agent, FIRST]
    if source.spans[agent, IS_LISTED]:
        return source.vertices[first + reached % count]
    drawn = source.vertices[first + int(uniform(seed, NEXT_GOALS, (agent << 32) + reached) * (count - 1))]
    return source.vertices[first + count - 1] if drawn == goal else drawn
