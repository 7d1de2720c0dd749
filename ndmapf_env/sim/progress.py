"""The progress of a lifelong episode, in expected steps under the actual dynamics.

The kernel measures it with the model's costs-to-go, so here the trips are gone through again.
"""

from typing import Any

import numpy as np

from ndmapf_env import draws
from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.cost_cache import CostToGoCache
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim.goals import GoalSource, goal_source, next_goal
from ndmapf_env.sim.observation import FAR

_GOALS_AT_ONCE = 64


@kernel
def _list_trips(source: GoalSource, seed: Any, owners: IntArray, origins: IntArray, goals: IntArray) -> None:
    """Fill in each agent's trips after its first. `owners` is sorted."""
    reached = 0
    for trip in range(1, len(owners)):
        reached = reached + 1 if owners[trip] == owners[trip - 1] else 0
        if reached:
            origins[trip] = goals[trip - 1]
            goals[trip] = next_goal(source, seed, owners[trip], reached, goals[trip - 1])


class SetOffs:
    """Notes the state in which each agent got each later goal. With headings, its goals do not tell that."""

    def __init__(self, episodes: int, agents: int) -> None:
        self._states: list[list[list[int]]] = [[] for _ in range(episodes)]
        self._counts = np.zeros((episodes, agents), int)

    def clear(self, row: int) -> None:
        self._states[row] = [[] for _ in self._counts[row]]
        self._counts[row] = 0

    def note(self, agents: Records) -> None:
        """Take in a step. `agents` is (episode, agent)."""
        for row, agent in np.argwhere(agents["reached"] > self._counts).tolist():
            self._states[row][agent].append(agents["set_off_from"][row, agent])
        self._counts[:] = agents["reached"]

    def of(self, row: int) -> list[int]:
        return [state for own in self._states[row] for state in own]


def actual_progress(
    instance: Instance, agents: Records, seed: int, set_offs: list[int]
) -> tuple[float, float]:
    """Return the steps that the finished trips are worth, and the steps gained on the unfinished ones.

    Each agent's trips are measured with its own p. `set_offs` are from `SetOffs`, or empty without headings.
    """
    actual = instance.actual_dynamics
    assert actual is not None
    owners = np.repeat(np.arange(len(agents)), agents["reached"] + 1)
    origins, goals = instance.start_states[owners], instance.goal_indices[owners]
    _list_trips(goal_source(instance), np.uint64(seed), owners, origins, goals)
    if set_offs:
        origins[1:][owners[1:] == owners[:-1]] = set_offs
    is_unfinished = np.append(owners[1:] != owners[:-1], True)
    ends = np.where(is_unfinished, agents["state"][owners], goals)
    gains = np.zeros(len(owners))
    by_goal = goals.argsort(kind="stable")
    for knot, weights in enumerate(actual.weights_at(draws.uniforms(seed, draws.LEVELS, len(agents)))):
        if not weights.any():
            continue
        costs = CostToGoCache(actual.knot_graph(knot), unreachable=FAR, rows=_GOALS_AT_ONCE)
        trips = by_goal[weights[owners[by_goal]] > 0]
        for part in np.split(trips, range(_GOALS_AT_ONCE, len(trips), _GOALS_AT_ONCE)):
            rows = costs.rows_of(goals[part])
            gain = costs.table[rows, origins[part]] - costs.table[rows, ends[part]]
            gains[part] += weights[owners[part]] * gain
    return float(gains[~is_unfinished].sum()), float(gains[is_unfinished].clip(0).sum())
