"""The policies to check, as tables."""

import heapq
import inspect
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.checks import check_int
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import HEADINGS, has_headings, headings_of
from planners.solution import Solution

Action = Callable[..., int]


class PolicyTables(NamedTuple):
    """Agent a takes its `usual` action but for the exceptions `first[a] : first[a + 1]`, in order of time."""

    usual: IntArray  # (agent, vertex)
    first: IntArray  # (agent + 1,)
    time: IntArray  # (exception,)
    vertex: IntArray
    action: IntArray
    exits: IntArray  # (agent,): the place on which it vanishes, or -1


def tables_of(instance: Instance, policies: Any, horizon: int | None) -> tuple[PolicyTables, int]:
    """Return the tables, and the time from which they have no exceptions."""
    graph = instance.graph
    exceptions: list[tuple[Array, ...]]
    if type(policies) is Solution and horizon is None and _is_for(policies, instance):
        usual = np.stack([policy.stationary for policy in policies.policies])
        exceptions = [(*np.divmod(policy.keys, 1 << 32), policy.actions) for policy in policies.policies]
    else:
        action = getattr(policies, "action", policies)
        horizon = getattr(policies, "horizon", None) if horizon is None else horizon
        if not callable(action) or horizon is None:
            raise InputError(
                "validate takes a policy solution, or a function (agent, vertex, time) and a horizon."
            )
        usual = np.full((instance.num_agents, graph.num_vertices), WAIT)
        exceptions = [
            _ask(instance, agent, action, check_int(horizon, "horizon", 0), usual[agent])
            for agent in range(instance.num_agents)
        ]
    first = np.cumsum([0, *(len(own[0]) for own in exceptions)])
    time, vertex, chosen = (np.concatenate(column).astype(np.int64) for column in zip(*exceptions))
    is_action = all(
        some.min(initial=0) >= 0 and some.max(initial=0) < graph.num_actions for some in (usual, chosen)
    )
    in_order = all((np.diff(own[0], prepend=0) >= 0).all() for own in exceptions)
    if not (is_action and in_order and (vertex < graph.num_vertices).all()):
        raise InputError("The policies do not fit the instance's graph.")
    if instance.vanishes:  # A run that has vanished is kept on its goal, where it holds nothing.
        usual[np.arange(len(usual))[:, None], graph.states_at[instance.goal_indices]] = WAIT
        chosen[graph.place_of[vertex] == instance.goal_indices.repeat(np.diff(first))] = WAIT
    exits = instance.goal_indices.copy() if instance.vanishes else np.full(instance.num_agents, -1, np.int32)
    tables = PolicyTables(usual.astype(np.int16, copy=False), first, time, vertex, chosen, exits)
    return tables, int(time.max(initial=-1)) + 1


def _is_for(solution: Solution, instance: Instance) -> bool:
    same_vertices = list(solution.instance.graph.names) == list(instance.graph.names)
    return same_vertices and len(solution.policies) == instance.num_agents


def _ask(instance: Instance, agent: int, action: Action, horizon: int, usual: IntArray) -> tuple[Array, ...]:
    """Ask about every state that the agent can reach. Fills `usual`, and returns the exceptions."""
    graph = instance.graph
    takes_heading = has_headings(graph) and "heading" in inspect.signature(action).parameters

    def answer(vertex: int, time: int) -> tuple[int, list[tuple[float, int, int]]]:
        if instance.vanishes and graph.place_of[vertex] == instance.goal_indices[agent]:
            return WAIT, graph.outcomes_of(vertex, WAIT)
        heading = {"heading": HEADINGS[headings_of(graph, vertex) - 1]} if takes_heading else {}
        chosen = action(agent, graph.names[vertex], time, **heading)
        if chosen not in range(graph.num_actions):
            raise InputError(f"Agent {agent} has no action {chosen!r} at {graph.names[vertex]!r}.")
        return int(chosen), graph.outcomes_of(vertex, int(chosen)) or graph.outcomes_of(vertex, WAIT)

    exceptions = []
    times = [0]
    standing: dict[int, set[int]] = defaultdict(set)
    standing[0].add(int(instance.start_states[agent]))
    while (time := heapq.heappop(times)) < horizon:
        for vertex in standing.pop(time):
            chosen, outcomes = answer(vertex, time)
            exceptions.append((time, vertex, chosen))
            for _, target, duration in outcomes:
                if (lands := min(time + duration, horizon)) not in standing:
                    heapq.heappush(times, lands)
                standing[lands].add(target)
    found = standing[horizon]
    unasked = list(found)
    while unasked:
        vertex = unasked.pop()
        usual[vertex], outcomes = answer(vertex, horizon)
        new = {target for _, target, _ in outcomes} - found
        found |= new
        unasked += new
    return tuple(np.array(exceptions, np.int64).reshape(-1, 3).T)
