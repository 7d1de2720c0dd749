"""An instance in the form that the classical kernels read.

Their vertices are places. With headings, a move includes the turns before it: they need no reservation, and
an agent makes them while it waits. Only the costs-to-go and the timing know of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, Records
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.costs import quick_cost_to_go
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.headings import has_headings, headings_of
from ndmapf_env.model.instance import Instance
from planners.budget import Budget
from planners.classical.move_tables import NOWHERE, move_tables, repeats_failed_moves

NOBODY = -1

MOST_KEPT_ACTIONS = 100_000_000  # Beyond that they are recomputed, which saves gigabytes.


class MoveTables(NamedTuple):
    moves: Records  # (vertex, action) of move_tables.MOVE
    landings: Records  # of move_tables.LANDING
    goals: IntArray  # (agent,)
    cost_to_go: FloatArray  # (agent, column), float32: the expected time when alone, as `by_heading` has it
    has_retries: bool = False  # whether a failed move is repeated. Agents then cannot rotate around a cycle.
    vanishes: bool = False  # whether an agent holds its goal only as it lands there

    def without_failures(self) -> "MoveTables":
        """Return tables in which a move that is retried does not reserve its origin, as if it were delayed.

        PIBT can then push. Whoever executes its moves must hold each back until its landings are really free.
        """
        if not self.has_retries:
            return self
        moves = self.moves.ravel().copy()
        move = np.repeat(np.arange(len(moves)), moves["last"] - moves["first"])
        origin, aim = move // self.moves.shape[1], moves["aim"][move]
        fails = (self.landings["vertex"] == origin) & (aim != origin) & (aim != NOWHERE)
        leaves = 1 - np.bincount(move[fails], self.landings["share"][fails], len(moves))
        landings = self.landings[~fails]
        landings["share"] /= leaves[move[~fails]]
        moves["mean"] /= leaves
        bounds = move[~fails].searchsorted(np.arange(len(moves) + 1))
        moves["first"], moves["last"] = bounds[:-1], bounds[1:]
        return self._replace(moves=moves.reshape(self.moves.shape), landings=landings)

    def gone(self, vertices: IntArray) -> BoolArray:
        """Return which agents have vanished, if they are on these vertices."""
        return (vertices == self.goals) & self.vanishes

    def are_apart(self, vertices: IntArray) -> bool:
        present = vertices[~self.gone(vertices)]
        return len(np.unique(present)) == len(present)

    def part(self, agents: IntArray) -> "MoveTables":
        """Return the tables of these agents alone. The agents must be in ascending order."""
        if len(agents) == len(self.goals):
            return self
        return self._replace(goals=self.goals[agents], cost_to_go=self.cost_to_go[agents])


def by_heading(graph: Graph, costs: FloatArray) -> FloatArray:
    """Rearrange costs by state, on the last axis, so that the column is `heading * places + place`.

    NO_HEADING has the least cost of any heading.
    """
    if not has_headings(graph):
        return costs
    return np.concatenate([costs[..., graph.states_at].min(axis=-1), costs], axis=-1)


class ClassicalInstance:
    """An instance with its move `tables`, and each agent's cost when it is `alone`."""

    def __init__(self, instance: Instance, budget: Budget, follows_closely: bool = True) -> None:
        self.state_graph = instance.graph
        self.graph = instance.graph.plain
        self.starts = instance.start_indices
        self.headings = headings_of(instance.graph, instance.start_states)
        shape = instance.num_agents, len(by_heading(instance.graph, instance.graph.place_of))
        keeps_actions = shape[0] * shape[1] <= MOST_KEPT_ACTIONS
        budget.reserve(6 * shape[0] * shape[1])
        cost_to_go = np.empty(shape, np.float32)
        self._best_actions: list[IntArray] = []
        self.alone: FloatArray = np.empty(instance.num_agents)
        for agent, goal in enumerate(instance.goal_indices.tolist()):
            budget.check()
            found = quick_cost_to_go(self.state_graph, goal, budget.check)
            cost_to_go[agent] = by_heading(self.state_graph, found.value)
            if keeps_actions:
                self._best_actions.append(found.action)
            self.alone[agent] = found.value[instance.start_states[agent]]
        self.tables = MoveTables(
            *move_tables(self.graph, instance.goal_indices, follows_closely),
            instance.goal_indices.copy(),
            cost_to_go,
            repeats_failed_moves(self.graph) or not follows_closely,
            instance.vanishes,
        )
        island = connected_components(self.graph.fastest, connection="weak")[1][self.starts]
        self.groups = [np.flatnonzero(island == label) for label in np.unique(island)]
        """The agents on each connected part of the graph."""

    def best_actions(self, agent: int) -> IntArray:
        """Return the agent's policy when alone, by state. The caller may change it."""
        if self._best_actions:
            return self._best_actions[agent].copy()
        return quick_cost_to_go(self.state_graph, int(self.tables.goals[agent])).action

    @property
    def longest_trip(self) -> float:
        """In moves, roughly."""
        durations = self.graph.arrivals.mean_duration
        longest = self.alone.max() / durations.mean() if len(durations) else 0.0
        return float(np.clip(longest, 1, self.graph.num_vertices))

    @property
    def needs_a_plan(self) -> bool:
        """Whether there is no safe solution without a classical plan.

        That is so if every move ends where it aims and may take one step: the agents' fastest runs are then
        such a plan. A move that is always long may let an agent wait on its edge, out of the others' way.
        """
        is_certain_to_leave = self.graph.moves_always_succeed and not self.tables.has_retries
        return is_certain_to_leave and bool(self.tables.moves["shortest"].max() == 1)


@subkernel
def counts_turns(tables: MoveTables) -> bool:
    return tables.cost_to_go.shape[1] > len(tables.moves)


@subkernel
def is_gone(tables: MoveTables, agent: int, vertex: int) -> bool:
    return tables.vanishes and vertex == tables.goals[agent]


@subkernel
def cost_at(tables: MoveTables, agent: int, vertex: int, heading: int) -> float:
    return tables.cost_to_go[agent, heading * len(tables.moves) + vertex]


@subkernel
def may_land_on(tables: MoveTables, move: Records, vertex: int) -> bool:
    found = False
    for at in range(move.first, move.last):
        found |= tables.landings[at].vertex == vertex
    return found


@subkernel
def cost_after(tables: MoveTables, agent: int, move: Records) -> float:
    """Return the expected cost-to-go once the move has landed.

    It is infinite if the move may end in a trap.
    """
    if move.last - move.first == 1:
        return tables.cost_to_go[agent, move.aim]
    total = 0.0
    for at in range(move.first, move.last):
        onward = tables.cost_to_go[agent, tables.landings[at].vertex]
        if onward == np.inf:
            return np.inf
        total += tables.landings[at].share * onward
    return total
