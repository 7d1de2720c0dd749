"""A plan as each agent carries it: everyone's path on the grid, and whom each move must wait for."""

from typing import NamedTuple

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import Array, IntArray, Records
from ndmapf_env.model.graph import WAIT, Graph
from ndmapf_env.model.headings import headings_of
from ndmapf_env.sim.right_of_way import BEARINGS, require_grid
from planners.classical.plan import Plan, TemporalPlanGraph, with_turns

_LEAST_HOLD = 0.02  # A move is taken to be held up this often at least, because the model may be wrong.
_LEAST_HELD_STEPS = 2.0
_OUT_OF_SIGHT = -1000

STOP = np.dtype(
    [
        ("begin", "f4"),  # when the plan has the agent leave
        ("arrives", "f4"),  # the probability that its move then ends on the next stop after one step
        ("is_held", "f4"),  # that the move takes longer
        ("ends", "f4"),  # that a move which is held up ends in the next step
        ("gets_through", "f4"),  # that it then ends on the next stop
        ("agent", "i4"),
        ("vertex", "i4"),
        ("row", "i2"),
        ("column", "i2"),
        ("action", "i1"),  # WAIT at the last stop
        ("heading", "i1"),
        ("eighths", "i1"),  # the bearing that others see
        ("may_stay", "?"),
    ],
    align=True,
)


class Routes(NamedTuple):
    """A *stop* is a vertex of an agent's path, with any heading. Agent a has `first[a] : first[a + 1]`."""

    first: IntArray  # (agent + 1,)
    stops: Records  # of STOP
    first_awaited: IntArray  # (stop + 1,)
    awaited: IntArray  # for each stop, those that other agents must have left before its agent goes on
    first_visit: IntArray  # (vertex + 1,)
    visits: IntArray  # for each vertex, the stops on it

    @classmethod
    def of(cls, instance: Instance, plan: Plan, order: TemporalPlanGraph) -> "Routes":
        grid = require_grid(instance.graph)
        graph = instance.graph
        plan, order = with_turns(graph, plan, order, headings_of(graph, instance.start_states))
        agents = np.arange(instance.num_agents)
        first = plan.first + np.arange(len(plan.first))
        leaving = np.arange(len(plan.begin)) + plan.agent
        stops: Records = np.zeros(first[-1], STOP)
        stops["agent"] = np.repeat(agents, np.diff(first))
        states = np.zeros(len(stops), np.int32)
        states[first[:-1]] = instance.start_states
        states[leaving + 1] = graph.outcomes.intended[plan.origin, plan.action]
        stops["vertex"], stops["heading"] = graph.place_of[states], headings_of(graph, states)
        stops["action"][leaving] = plan.action
        stops["begin"] = np.inf
        stops["begin"][leaving] = plan.begin
        cells = grid.cells[stops["vertex"]]
        stops["row"], stops["column"] = cells.T
        if instance.vanishes:  # Nobody is seen on its last stop.
            stops["row"][first[1:] - 1] = _OUT_OF_SIGHT
        signs = np.sign(grid.cells[instance.goal_indices[stops["agent"]]] - cells)
        stops["eighths"] = (signs[:, None] == BEARINGS).all(axis=2).argmax(axis=1)
        _describe_moves(graph, states, stops)
        counts = np.zeros(len(stops) + 1, np.int64)
        counts[leaving + 1] = np.diff(order.first)
        visits = stops["vertex"].argsort(kind="stable")
        first_visit = stops["vertex"][visits].searchsorted(np.arange(grid.num_vertices + 1))
        return cls(first, stops, counts.cumsum(), leaving[order.awaited // 2], first_visit, visits)


def _describe_moves(graph: Graph, states: IntArray, stops: Records) -> None:
    """Sum up each move's outcomes. The length of a long one is taken to be geometric."""
    outcomes = graph.outcomes
    is_long = outcomes.duration > 1
    arrives = graph.arrives

    def share(of: Array) -> Array:
        return graph.expected(of)[states, stops["action"]]

    held = share(is_long)
    stops["is_held"] = np.maximum(held, _LEAST_HOLD)
    stops["arrives"] = share(arrives & ~is_long) * (1 - stops["is_held"]) / np.maximum(1 - held, 1e-9)
    steps = share(is_long * (outcomes.duration - 1)) / np.maximum(held, 1e-9)
    stops["ends"] = 1 / np.maximum(steps, _LEAST_HELD_STEPS)
    stops["gets_through"] = np.where(held > 0, share(arrives & is_long) / np.maximum(held, 1e-9), 1)
    stops["may_stay"] = (share(outcomes.target == graph.moves() // graph.num_actions) > 0) | (
        stops["action"] == WAIT
    )
