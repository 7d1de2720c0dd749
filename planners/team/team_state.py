"""The team's state from the env's observations, in well under a microsecond for each agent."""

from typing import Any, NamedTuple

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.sim.right_of_way import OPPOSITE
from planners.observations import Observations, Reading, read
from planners.transit import Locations, in_transit

UNKNOWN_ACTION = -1


class TeamState(NamedTuple):
    """The state of the team. All arrays except `agents` are indexed by the agents' numbers."""

    agents: IntArray  # in the order of the observations
    time: int
    vertices: IntArray
    in_transit: BoolArray


@kernel
def _find_who_only_waits(
    intended: IntArray, indices: IntArray, masks: IntArray, only_waits: BoolArray
) -> bool:
    """Find the agents that may only wait, and return whether the indices are as usual. `indices` holds all
    agents' numbers, and then their vertices.
    """
    count = len(only_waits)
    actions = intended.shape[1]
    for row in range(count):
        vertex = indices[count + row]
        if indices[row] != row or not 0 <= vertex < len(intended):
            return False
        has_a_move, may_move = False, False
        for action in range(1, actions):
            has_a_move |= intended[vertex, action] >= 0
            may_move |= masks[row * actions + action] != 0
        only_waits[row] = has_a_move and not may_move
    return True


def quick_state(obs: Observations, instance: Instance, before: TeamState | None) -> TeamState | None:
    """Return the state, or None unless the observations are exactly as the env gives them.

    It notices only gross faults.
    """
    count, graph = instance.num_agents, instance.graph.plain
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
    only_waits = np.empty(count, bool)
    if not _find_who_only_waits(graph.outcomes.intended, indices, masks, only_waits):
        return None
    vertices = indices[count:].copy()
    if instance.vanishes and (vertices == instance.goal_indices).any():
        return None
    locations = None if before is None else Locations(before.vertices, before.in_transit)
    return TeamState(indices[:count], time, vertices, in_transit(rows, vertices, only_waits, locations))


def checked_state(obs: Observations, instance: Instance, before: TeamState | None, reader: str) -> TeamState:
    """Return the state from observations in any order and of any types.

    It raises if they are not of this whole team.
    """
    earlier = None
    if before is not None:
        order = before.agents
        vertices = before.vertices[order]
        earlier = Reading(order, vertices, before.time, before.in_transit[order], vertices)
    seen = read(obs, instance, follows_goals=True, before=earlier)
    vertices, is_in_transit = instance.goal_indices.copy(), np.zeros(instance.num_agents, bool)
    vertices[seen.agents], is_in_transit[seen.agents] = seen.vertices, seen.in_transit
    present = set(seen.agents.tolist())
    missing = set(range(instance.num_agents)) - present
    if len(present) < len(seen.agents) or not all(_may_have_left(instance, before, one) for one in missing):
        advice = "" if instance.vanishes else ' If agents vanish, call plan(instance, on_goal="vanish").'
        raise InputError(
            f"{reader} coordinates all {instance.num_agents} agents, and got observations of "
            f"{len(present)}.{advice}"
        )
    return TeamState(seen.agents, seen.time, vertices, is_in_transit)


def _may_have_left(instance: Instance, before: TeamState | None, agent: int) -> bool:
    if not instance.vanishes:
        return False
    graph, goal = instance.graph.plain, instance.goal_indices.item(agent)
    vertex = (instance.start_indices if before is None else before.vertices).item(agent)
    first, last = graph.outcomes.first[[vertex * graph.num_actions, (vertex + 1) * graph.num_actions]]
    return vertex == goal or goal in graph.outcomes.target[first:last]


@kernel
def _any_other_move(
    first: IntArray,
    target: IntArray,
    intended: IntArray,
    behind: IntArray,
    before: IntArray,
    now: IntArray,
    under_way: IntArray,
) -> bool:
    found = False
    for agent, action in enumerate(under_way):
        if now[agent] != before[agent] and action != UNKNOWN_ACTION:
            move = before[agent] * len(behind) + action
            is_possible = action != WAIT and now[agent] != intended[before[agent], behind[action]]
            for at in range(first[move], first[move + 1]):
                is_possible |= target[at] == now[agent]
            found |= not is_possible
    return found


def moved_otherwise(
    instance: Instance, before: TeamState, now: TeamState, chosen: IntArray, under_way: IntArray
) -> bool:
    """Return whether an agent has moved in a way that its action cannot explain.

    `chosen` has the actions of the last step. `under_way` has each agent's latest one, and is kept up to
    date. An agent that stays says nothing, because its move may have been blocked. Nor does one that lands
    beside its way, because the actual dynamics may have wrong turns that the model lacks.
    """
    np.copyto(under_way, chosen, where=~before.in_transit)
    graph = instance.graph.plain
    behind = OPPOSITE if hasattr(graph, "cells") else np.zeros(graph.num_actions, int)
    outcomes = graph.outcomes
    return _any_other_move(
        outcomes.first, outcomes.target, outcomes.intended, behind, before.vertices, now.vertices, under_way
    ) or bool((now.in_transit & (under_way == WAIT)).any())
