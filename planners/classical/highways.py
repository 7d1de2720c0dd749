"""Highways for lifelong traffic: edge costs that make most corridors one-way.

Trips to random vertices are routed in advance, and each move costs more by the flow in the opposite
direction. The direction that leads on an edge then attracts more of its own flow, and repels the other.
"""

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.draws import GOALS, uniforms
from ndmapf_env.model.costs import weighted_cost_to_go
from ndmapf_env.model.graph import Graph

_DESTINATIONS_FOR_EACH = 6  # update
_MEMORY = 0.9  # how much of the flow still counts after an update
_CROWDING = 1 / 8  # the weight of an agent that passes a move's target, relative to an oncoming one
_MOST_SURCHARGE = 4.0


def dead_ends_of(graph: Graph) -> BoolArray:
    """Return whether each vertex is in a dead end, or at the entrance of one."""
    ends = graph.edges.ravel()
    degrees = np.bincount(ends, minlength=graph.num_vertices).tolist()
    # For a vertex with one neighbour left, the sum of its neighbours is that one.
    sums = np.bincount(ends, graph.edges[:, ::-1].ravel(), graph.num_vertices).astype(int).tolist()
    leaves = [vertex for vertex, degree in enumerate(degrees) if degree == 1]
    found = np.zeros(graph.num_vertices, bool)
    for leaf in leaves:  # The list grows as they are cut off.
        if degrees[leaf] == 1:
            stem = sums[leaf]
            found[leaf] = found[stem] = True
            degrees[stem] -= 1
            sums[stem] -= leaf
            if degrees[stem] == 1:
                leaves.append(stem)
    return found


@kernel
def _accumulate_flow(
    farthest_first: IntArray, move: IntArray, aim: IntArray, load: FloatArray, flow: FloatArray
) -> None:
    """Send each vertex's load along its `move`, and so on to the destination."""
    for vertex in farthest_first:
        flow[move[vertex]] += load[vertex]
        load[aim[move[vertex]]] += load[vertex]


def _route_all(graph: Graph, destination: int, edge_costs: FloatArray, flow: FloatArray) -> None:
    """Add a trip from each vertex to the `flow`, which is (vertex × action,)."""
    value, action = weighted_cost_to_go(graph, destination, edge_costs)
    farthest_first = value.argsort(kind="stable")[np.isfinite(value).sum() - 1 : 0 : -1].copy()
    move = np.arange(graph.num_vertices) * graph.num_actions + action
    _accumulate_flow(farthest_first, move, graph.outcomes.intended.ravel(), np.ones(graph.num_vertices), flow)


def highway_costs(
    graph: Graph, goals: IntArray, dead_ends: BoolArray, strength: float | FloatArray, updates: int = 100
) -> FloatArray:
    """Return what each move costs in place of its duration, as (vertex × action,).

    There must be no wrong turns.

    A move's cost rises by the share `strength` if on average one agent comes the other way in each step. It
    is one number, or one for each of the graph's arrivals.
    """
    moves = graph.arrivals.move
    table = graph.outcomes
    aim = table.intended.ravel()[moves]
    edge = graph.edge_of(moves)
    has_a_detour = ~(dead_ends[graph.arrivals.source] & dead_ends[aim])
    in_use = np.flatnonzero(np.isin(graph.regions, graph.regions[goals]))
    draws = uniforms(0, GOALS, updates * _DESTINATIONS_FOR_EACH).reshape(updates, -1)
    edge_costs = graph.mean_time.flatten()
    flow = np.zeros(table.intended.size)
    for destinations in in_use[(draws * len(in_use)).astype(int)].tolist():
        flow *= _MEMORY
        for destination in destinations:
            _route_all(graph, destination, edge_costs, flow)
        rate = flow[moves] * len(goals) / max(flow.sum(), 1)
        oncoming = np.bincount(edge, rate)[edge] - rate
        passing = np.bincount(aim, rate)[aim]
        rise = np.minimum(strength * (oncoming + _CROWDING * passing), _MOST_SURCHARGE)
        edge_costs[moves] = graph.arrivals.mean_duration * np.where(has_a_detour, 1 + rise, 1)
    return edge_costs
