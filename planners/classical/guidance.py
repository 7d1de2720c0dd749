"""Guidance for PIBT: edge costs that spread out the traffic, after Chen et al. (2024).

On shortest paths a large team crowds into the same corridors from both ends, and pushes agents off their
goals. So some agents are routed in advance, and each move costs more by the flow that it meets. Unlike the
paper's guide paths, the result is a table of costs-to-go for each agent.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, unsigned
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import Arrivals
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance, MoveTables

_TICKS = 8  # to a step. Edge costs are whole ticks, so that Dijkstra's queue can be a ring of buckets.
_BUCKETS = 256
_RING = _BUCKETS - 1  # as a mask
_MARGIN = 12 * _TICKS  # how far past the start an agent's costs are worked out
_ROUTED = 300  # trips that are routed in advance; a small team is routed more than once
_UPDATES = 20
_END = -1


class GuidanceWeights(NamedTuple):
    """The weights of the guidance costs, in steps for each move."""

    against: float  # if all of the flow on its edge goes the other way
    crowding: float  # if the whole team passes its aim
    goal: float  # if its aim is the goal of the first agent to reach the goal


class _Buckets(NamedTuple):
    head: IntArray  # (_BUCKETS,): the last entry put in
    below: IntArray  # (entry,): the one put in before it
    vertex: IntArray  # (entry,)


class _ShortestPathTree(NamedTuple):
    """The cheapest paths to one goal."""

    ticks: IntArray  # (vertex,)
    arrival: IntArray  # (vertex,): the move to take, by its number among the arrivals


@kernel
def _grow(
    arrivals: Arrivals, edge_cost: IntArray, ends: tuple[int, int], buckets: _Buckets, tree: _ShortestPathTree
) -> int:
    """Run Dial's algorithm from the goal until it is well past the start, and return the radius in ticks."""
    start, goal = ends
    tree.ticks[goal] = 0
    buckets.head[0] = 0
    buckets.below[0] = _END
    buckets.vertex[0] = goal
    entries = 1
    waiting = 1
    now = 0
    while waiting and now - _MARGIN <= tree.ticks[start]:
        bucket = unsigned(now & _RING)
        if buckets.head[bucket] == _END:
            now += 1
            continue
        entry = unsigned(buckets.head[bucket])
        buckets.head[bucket] = buckets.below[entry]
        vertex = unsigned(buckets.vertex[entry])
        waiting -= 1
        if tree.ticks[vertex] != now:
            continue
        for at in range(unsigned(arrivals.first[vertex]), unsigned(arrivals.first[vertex + unsigned(1)])):
            source = unsigned(arrivals.source[at])
            ticks = now + edge_cost[at]
            if ticks < tree.ticks[source]:
                tree.ticks[source] = ticks
                tree.arrival[source] = at
                bucket = unsigned(ticks & _RING)
                entry = unsigned(entries)
                buckets.below[entry] = buckets.head[bucket]
                buckets.vertex[entry] = source
                buckets.head[bucket] = entries
                entries += 1
                waiting += 1
    return now


@kernel
def _add_flow(aim: IntArray, tree: _ShortestPathTree, ends: tuple[int, int], flow: FloatArray) -> None:
    vertex, goal = ends
    while vertex != goal:
        flow[tree.arrival[vertex]] += 1
        vertex = aim[tree.arrival[vertex]]


@kernel
def _write_costs(tree: _ShortestPathTree, radius: int, plain: FloatArray, costs: FloatArray) -> None:
    """Write one agent's costs-to-go. Beyond the tree's radius, the plain costs lead back into it."""
    for vertex in range(len(costs)):
        is_settled = tree.ticks[vertex] < radius
        costs[vertex] = tree.ticks[vertex] / _TICKS if is_settled else radius / _TICKS + plain[vertex]


class _FlowModel:
    """The flow and the cost of each move.

    Its arrays run over the graph's arrivals, which are all its moves.
    """

    def __init__(self, problem: ClassicalInstance, weights: GuidanceWeights) -> None:
        self._problem = problem
        self._weights = weights
        graph = problem.graph
        self.arrivals = arrivals = graph.arrivals
        self._aim = np.repeat(np.arange(graph.num_vertices), np.diff(arrivals.first))
        self._edge = graph.edge_of(arrivals.move)
        self._flow = np.zeros(len(self._aim))
        self._routed = 0
        shortest_first = problem.alone.argsort(kind="stable")
        earliness = 1 - shortest_first.argsort(kind="stable") / len(problem.alone)
        self._goal_cost = np.bincount(problem.tables.goals, weights.goal * earliness, graph.num_vertices)
        entries = np.empty((2, len(self._aim) + 1), np.int32)
        self._buckets = _Buckets(np.empty(_BUCKETS, np.int32), entries[0], entries[1])
        self.tree = _ShortestPathTree(
            np.empty(graph.num_vertices, np.int32), np.empty(graph.num_vertices, np.int32)
        )
        self.update_edge_costs()

    def update_edge_costs(self) -> None:
        both_ways = np.bincount(self._edge, self._flow)[self._edge]
        opposed = (both_ways - self._flow) / (both_ways + 1)
        crowded = np.bincount(self._aim, self._flow)[self._aim] / max(self._routed, 1)
        steps = (
            1
            + self._weights.against * opposed
            + self._weights.crowding * crowded
            + self._goal_cost[self._aim]
        )
        self.edge_cost = np.minimum(np.rint(_TICKS * steps), _BUCKETS - 1).astype(np.int32)

    def _ends(self, agent: int) -> tuple[int, int]:
        return int(self._problem.starts[agent]), int(self._problem.tables.goals[agent])

    def grow(self, agent: int) -> int:
        self.tree.ticks[:] = np.iinfo(np.int32).max
        self._buckets.head[:] = _END
        return _grow(self.arrivals, self.edge_cost, self._ends(agent), self._buckets, self.tree)

    def route(self, agent: int) -> None:
        self.grow(agent)
        _add_flow(self._aim, self.tree, self._ends(agent), self._flow)
        self._routed += 1


def guide(problem: ClassicalInstance, weights: GuidanceWeights, budget: Budget) -> MoveTables:
    """Return move tables with guidance costs in place of durations. There must be no wrong turns."""
    tables = problem.tables.without_failures()
    flows = _FlowModel(problem, weights)
    trips = min(_ROUTED, 2 * len(tables.goals))
    for trip in range(trips):
        budget.check()
        flows.route(trip % len(tables.goals))
        if (trips - 1 - trip) % (trips // _UPDATES + 1) == 0:
            flows.update_edge_costs()
    moves = tables.moves.copy()
    moves.ravel()["mean"][flows.arrivals.move] = flows.edge_cost / _TICKS
    budget.reserve(tables.cost_to_go.nbytes)
    cost_to_go = np.empty_like(tables.cost_to_go)
    for agent, costs in enumerate(cost_to_go):
        budget.check()
        _write_costs(flows.tree, flows.grow(agent), tables.cost_to_go[agent], costs)
    return tables._replace(moves=moves, cost_to_go=cost_to_go)
