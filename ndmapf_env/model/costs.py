"""The expected time to a goal, and the stationary policy that attains it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, spans, unsigned
from ndmapf_env.compiled.heap import Heap, drop_least, push
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.chains import ABSORBED, Transitions, expected_totals
from ndmapf_env.model.graph import Arrivals, Graph, Outcomes, outcome_range

_TOLERANCE = 1e-14


class CostToGo(NamedTuple):
    value: FloatArray  # (vertex,): inf where the goal cannot be reached with probability 1
    action: IntArray  # (vertex,), int16


@kernel
def _dijkstra(
    arrivals: Arrivals, usable: BoolArray, entry_cost: FloatArray, ends: IntArray, heap: Heap, out: CostToGo
) -> None:
    actions = len(usable) // len(entry_cost)
    size = len(ends)
    for at, end in enumerate(ends):
        out.value[end] = heap.key[at] = 0.0
        heap.item[at] = end
    while size:
        key, vertex = heap.key[0], heap.item[0]
        size -= 1
        drop_least(heap, size)
        if key > out.value[vertex]:
            continue
        for at in range(arrivals.first[vertex], arrivals.first[vertex + 1]):
            source, move = arrivals.source[at], arrivals.move[at]
            value = key + entry_cost[vertex] + arrivals.mean_duration[at]
            if value < out.value[source] and usable[move]:
                out.value[source] = value
                out.action[source] = move - source * actions
                push(heap, size, value, source)
                size += 1


def _shortest(
    graph: Graph, arrivals: Arrivals, goal: int, entry_cost: FloatArray, usable: BoolArray
) -> CostToGo:
    out = CostToGo(np.full(graph.num_vertices, np.inf), np.zeros(graph.num_vertices, np.int16))
    ends = graph.states_at[goal]
    _dijkstra(arrivals, usable, entry_cost, ends, Heap.empty(len(arrivals.move) + len(ends)), out)
    return out


def aimed_cost_to_go(graph: Graph, goal: int, entry_cost: FloatArray | None = None) -> CostToGo:
    """Return the cost-to-go with delays and pauses, but without wrong turns."""
    entry_cost = np.zeros(graph.num_vertices) if entry_cost is None else entry_cost
    return _shortest(
        graph, graph.aimed_arrivals, goal, entry_cost, np.ones(graph.outcomes.intended.size, bool)
    )


def weighted_cost_to_go(graph: Graph, goal: int, edge_costs: FloatArray) -> CostToGo:
    """Return the cost-to-go with `edge_costs`, (vertex × action,), in place of the durations.

    Every move is taken to end where it aims.
    """
    arrivals = graph.aimed_arrivals if graph.has_wrong_turns else graph.arrivals
    arrivals = arrivals._replace(mean_duration=edge_costs[arrivals.move])
    return _shortest(graph, arrivals, goal, np.zeros(graph.num_vertices), np.ones(len(edge_costs), bool))


@kernel
def _keep_sure_moves(outcomes: Outcomes, alive: BoolArray, usable: BoolArray) -> None:
    for move in range(len(usable)):
        for at in range(outcomes.first[move], outcomes.first[move + 1]):
            usable[move] &= alive[outcomes.target[at]]


def proper_policy(graph: Graph, goal: int, entry_cost: FloatArray) -> CostToGo:
    """Return a policy that reaches the goal with probability 1 wherever one can, with optimistic values."""
    usable = np.ones(graph.outcomes.intended.size, bool)
    alive = np.isfinite(entry_cost)
    while True:
        _keep_sure_moves(graph.outcomes, alive, usable)
        found = _shortest(graph, graph.arrivals, goal, entry_cost, usable)
        reached = alive & np.isfinite(found.value)
        if (reached == alive).all():
            found.value[~alive] = np.inf
            return found
        alive = reached


@kernel
def _best_move(
    outcomes: Outcomes, entry_cost: FloatArray, value: FloatArray, vertex: int
) -> tuple[float, int]:
    best = np.inf
    choice = 0
    for action in range(1, outcomes.intended.shape[1]):
        begin, end = outcome_range(outcomes, vertex, action)
        total, leaves = 0.0, 0.0
        for at in range(begin, end):
            target, share = outcomes.target[at], outcomes.probability[at]
            total += share * (outcomes.duration[at] + entry_cost[target])
            if target != vertex:  # Staying put means trying again, which the division accounts for.
                total += share * value[target]
                leaves += share
        if leaves > 0 and total / leaves < best:
            best = total / leaves
            choice = action
    return best, choice


@kernel
def _sweep(outcomes: Outcomes, entry_cost: FloatArray, order: IntArray, sweeps: int, out: CostToGo) -> bool:
    """Run Gauss-Seidel value iteration, and return whether the values have stopped changing."""
    for _ in range(sweeps):
        settled = True
        for vertex in order:
            best, out.action[vertex] = _best_move(outcomes, entry_cost, out.value, vertex)
            settled &= abs(best - out.value[vertex]) <= _TOLERANCE * best
            out.value[vertex] = best
        if settled:
            return True
    return False


def expected_times(
    graph: Graph, action: IntArray, away: IntArray, entry_cost: FloatArray | None = None
) -> FloatArray:
    """Return how long a stationary policy takes to leave the vertices `away`, with its entry costs, as
    (vertex,).
    """
    table = graph.outcomes
    times = np.zeros(graph.num_vertices)
    if len(away):
        state = np.full(graph.num_vertices, ABSORBED)
        state[away] = np.arange(len(away))
        moves = away.astype(np.int64) * graph.num_actions + action[away]
        source, outcome = spans(table.first[moves], table.first[moves + 1])
        target, share = table.target[outcome], table.probability[outcome]
        cost = table.duration[outcome] + (0.0 if entry_cost is None else entry_cost[target])
        times[away] = expected_totals(
            Transitions(source, state[target], share), np.bincount(source, share * cost)
        )
    return times


def cost_to_go(
    graph: Graph, goal: int, entry_cost: FloatArray | None = None, check: Callable[[], None] = lambda: None
) -> CostToGo:
    """Return the optimal stationary policy.

    Entering a vertex costs its `entry_cost`, and an infinite one closes it.

    `check` is called between pieces of long work, so that it can raise.
    """
    if graph.moves_always_succeed:
        return aimed_cost_to_go(graph, goal, entry_cost)
    entry_cost = np.zeros(graph.num_vertices) if entry_cost is None else entry_cost
    if graph.has_retries and not entry_cost.any():  # A failed move would pay its origin's entry cost again.
        return _shortest(graph, graph.arrivals, goal, entry_cost, np.ones(graph.outcomes.intended.size, bool))
    proper = proper_policy(graph, goal, entry_cost)
    order = np.argsort(proper.value, kind="stable")[
        graph.states_at.shape[1] : np.isfinite(proper.value).sum()
    ]
    # From above, values fall as fast as the policy arrives. From below they can creep up a step a sweep.
    found = CostToGo(proper.value * (10 + entry_cost[order].max(initial=0)), proper.action.copy())
    for _ in range(20):
        if _sweep(graph.outcomes, entry_cost, order, 20, found):
            return found
        check()
    # Value iteration is slow where the agent drifts at random; policy iteration is not.
    found = proper
    while True:
        found.value[order] = before = expected_times(graph, found.action, order, entry_cost)[order]
        _sweep(graph.outcomes, entry_cost, order, 1, found)
        if (before - found.value[order] <= 100 * _TOLERANCE * before).all():
            return found
        _sweep(graph.outcomes, entry_cost, order, 20, found)
        check()


@kernel
def breadth_first(
    arrivals: Arrivals, num_actions: int, ends: IntArray, queue: IntArray, value: FloatArray, action: IntArray
) -> None:
    """Compute the costs-to-go on a graph whose moves all have the same mean duration.

    `value` must hold the cost of an unreachable vertex everywhere. `action` must hold zeros, or be empty to
    skip the policy. The inner loop avoids branches that would be mispredicted, and checks of negative
    indices.
    """
    unreached = value[ends[0]]
    for at, end in enumerate(ends):
        value[end] = 0.0
        queue[at] = end
    done = 0
    size = len(ends)
    cost = 0.0
    while done < size and len(arrivals.move):
        cost += arrivals.mean_duration[0]
        layer = queue[done:size]
        done = size
        for vertex in layer:
            for at in range(unsigned(arrivals.first[vertex]), unsigned(arrivals.first[vertex + 1])):
                source = unsigned(arrivals.source[at])
                is_new = value[source] == unreached
                queue[unsigned(size)] = source
                size += int(is_new)
                value[source] = min(value[source], value.dtype.type(cost))
                if len(action):
                    action[source] += is_new * (arrivals.move[at] - arrivals.source[at] * num_actions)


def quick_cost_to_go(graph: Graph, goal: int, check: Callable[[], None] = lambda: None) -> CostToGo:
    """Return the values of `cost_to_go`, but faster. Among equally good actions it may choose others."""
    if graph.has_wrong_turns or not graph.has_uniform_time:
        return cost_to_go(graph, goal, check=check)
    out = CostToGo(np.full(graph.num_vertices, np.inf), np.zeros(graph.num_vertices, np.int16))
    queue = np.empty(graph.num_vertices + 1, np.int32)
    breadth_first(graph.arrivals, graph.num_actions, graph.states_at[goal], queue, *out)
    return out


def costs_alone(graph: Graph, starts: IntArray, goals: IntArray) -> FloatArray:
    """Return each agent's expected cost if it is alone."""
    trips = zip(starts.tolist(), goals.tolist())
    return np.array([quick_cost_to_go(graph, goal).value[start] for start, goal in trips])
