"""Costs that spread the traffic out, for PIBT to go by.

On shortest paths a large team crowds into the same corridors from both ends, and pushes those who are home
off their goals. So some of the agents are routed on paper, and each move is priced by the flow that it meets
(after Chen et al., 2024).
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, unsigned
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import Arrivals
from planners.budget import Budget
from planners.classical.team import Problem, Team

_TICKS = 8  # to a step. Prices are whole ticks, so that Dijkstra's queue can be a ring of buckets.
_BUCKETS = 256
_RING = _BUCKETS - 1  # as a mask
_MARGIN = 12 * _TICKS  # how far past the start an agent's costs are worked out
_ROUTED = 300  # trips that are routed on paper; a small team is routed more than once
_REPRICINGS = 20
_END = -1


class Prices(NamedTuple):
    """In steps, for each move."""

    against: float  # if all of the flow on its edge goes the other way
    crowding: float  # if the whole team passes its aim
    goal: float  # if its aim is the goal of the first agent to get home


class _Buckets(NamedTuple):
    head: IntArray  # (_BUCKETS,): the last entry put in
    below: IntArray  # (entry,): the one put in before it
    vertex: IntArray  # (entry,)


class _Tree(NamedTuple):
    """The cheapest ways to one goal."""

    ticks: IntArray  # (vertex,)
    arrival: IntArray  # (vertex,): the move to take, by its number among the arrivals


@kernel
def _grow(arrivals: Arrivals, price: IntArray, ends: tuple[int, int], buckets: _Buckets, tree: _Tree) -> int:
    """Dial's algorithm from the goal, until it is well past the start. Returns how many ticks it got."""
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
            ticks = now + price[at]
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
def _add_flow(aim: IntArray, tree: _Tree, ends: tuple[int, int], flow: FloatArray) -> None:
    vertex, goal = ends
    while vertex != goal:
        flow[tree.arrival[vertex]] += 1
        vertex = aim[tree.arrival[vertex]]


@kernel
def _write_costs(tree: _Tree, reach: int, plain: FloatArray, costs: FloatArray) -> None:
    """Beyond the tree's reach, the plain costs lead back into it."""
    for vertex in range(len(costs)):
        is_settled = tree.ticks[vertex] < reach
        costs[vertex] = tree.ticks[vertex] / _TICKS if is_settled else reach / _TICKS + plain[vertex]


class _Traffic:
    """Its arrays run over the graph's arrivals, which are all its moves."""

    def __init__(self, problem: Problem, prices: Prices) -> None:
        self._problem = problem
        self._prices = prices
        graph = problem.graph
        self.arrivals = arrivals = graph.arrivals
        self._aim = np.repeat(np.arange(graph.num_vertices), np.diff(arrivals.first))
        self._edge = graph.outcomes.place[graph.outcomes.first[arrivals.move]]
        self._flow = np.zeros(len(self._aim))
        self._routed = 0
        shortest_first = problem.alone.argsort(kind="stable")
        earliness = 1 - shortest_first.argsort(kind="stable") / len(problem.alone)
        self._goal_price = np.bincount(problem.team.goals, prices.goal * earliness, graph.num_vertices)
        entries = np.empty((2, len(self._aim) + 1), np.int32)
        self._buckets = _Buckets(np.empty(_BUCKETS, np.int32), entries[0], entries[1])
        self.tree = _Tree(np.empty(graph.num_vertices, np.int32), np.empty(graph.num_vertices, np.int32))
        self.reprice()

    def reprice(self) -> None:
        both_ways = np.bincount(self._edge, self._flow)[self._edge]
        opposed = (both_ways - self._flow) / (both_ways + 1)
        crowded = np.bincount(self._aim, self._flow)[self._aim] / max(self._routed, 1)
        steps = (
            1 + self._prices.against * opposed + self._prices.crowding * crowded + self._goal_price[self._aim]
        )
        self.price = np.minimum(np.rint(_TICKS * steps), _BUCKETS - 1).astype(np.int32)

    def _ends(self, agent: int) -> tuple[int, int]:
        return int(self._problem.starts[agent]), int(self._problem.team.goals[agent])

    def grow(self, agent: int) -> int:
        self.tree.ticks[:] = np.iinfo(np.int32).max
        self._buckets.head[:] = _END
        return _grow(self.arrivals, self.price, self._ends(agent), self._buckets, self.tree)

    def route(self, agent: int) -> None:
        self.grow(agent)
        _add_flow(self._aim, self.tree, self._ends(agent), self._flow)
        self._routed += 1


def guide(problem: Problem, prices: Prices, budget: Budget) -> Team:
    """The team with prices in place of its durations. All moves must end where they aim."""
    team = problem.team
    traffic = _Traffic(problem, prices)
    trips = min(_ROUTED, 2 * len(team.goals))
    for trip in range(trips):
        budget.check()
        traffic.route(trip % len(team.goals))
        if (trips - 1 - trip) % (trips // _REPRICINGS + 1) == 0:
            traffic.reprice()
    moves = team.moves.copy()
    moves.ravel()["mean"][traffic.arrivals.move] = traffic.price / _TICKS
    budget.reserve(team.cost_to_go.nbytes)
    cost_to_go = np.empty_like(team.cost_to_go)
    for agent, costs in enumerate(cost_to_go):
        budget.check()
        _write_costs(traffic.tree, traffic.grow(agent), team.cost_to_go[agent], costs)
    return team._replace(moves=moves, cost_to_go=cost_to_go)
