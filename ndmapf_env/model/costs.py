"""The expected time to a goal, and the stationary policy that attains it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.jit import kernel
from ndmapf_env.model.graph import Arrivals, Graph, Outcomes, outcome_range

_TOLERANCE = 1e-14


class CostToGo(NamedTuple):
    value: FloatArray  # (vertex,): inf where the goal cannot be reached with probability 1
    action: IntArray  # (vertex,), int16


class _Heap(NamedTuple):
    key: FloatArray
    vertex: IntArray


@kernel
def _push(heap: _Heap, size: int, key: float, vertex: int) -> None:
    while size > 0 and heap.key[(size - 1) >> 1] > key:
        parent = (size - 1) >> 1
        heap.key[size], heap.vertex[size] = heap.key[parent], heap.vertex[parent]
        size = parent
    heap.key[size], heap.vertex[size] = key, vertex


@kernel
def _drop_least(heap: _Heap, size: int) -> None:
    """`size` is the size afterwards."""
    key, at = heap.key[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += heap.key[child + 1] < heap.key[child]
        if heap.key[child] >= key:
            break
        heap.key[at], heap.vertex[at] = heap.key[child], heap.vertex[child]
        at = child
    heap.key[at], heap.vertex[at] = key, heap.vertex[size]


@kernel
def _dijkstra(
    arrivals: Arrivals, usable: BoolArray, toll: FloatArray, goal: int, heap: _Heap, out: CostToGo
) -> None:
    actions = len(usable) // len(toll)
    out.value[goal] = 0.0
    heap.key[0], heap.vertex[0] = 0.0, goal
    size = 1
    while size:
        key, vertex = heap.key[0], heap.vertex[0]
        size -= 1
        _drop_least(heap, size)
        if key > out.value[vertex]:
            continue
        for at in range(arrivals.first[vertex], arrivals.first[vertex + 1]):
            source, move = arrivals.source[at], arrivals.move[at]
            value = key + toll[vertex] + arrivals.mean_duration[at]
            if value < out.value[source] and usable[move]:
                out.value[source], out.action[source] = value, move - source * actions
                _push(heap, size, value, source)
                size += 1


def _shortest(graph: Graph, arrivals: Arrivals, goal: int, toll: FloatArray, usable: BoolArray) -> CostToGo:
    out = CostToGo(np.full(graph.num_vertices, np.inf), np.zeros(graph.num_vertices, np.int16))
    heap = _Heap(np.empty(len(arrivals.move) + 2), np.empty(len(arrivals.move) + 2, np.int32))
    _dijkstra(arrivals, usable, toll, goal, heap, out)
    return out


def aimed_cost_to_go(graph: Graph, goal: int, toll: FloatArray | None = None) -> CostToGo:
    """The cost-to-go if every move ended where it aims: delays count, wrong turns do not."""
    toll = np.zeros(graph.num_vertices) if toll is None else toll
    return _shortest(graph, graph.aimed_arrivals, goal, toll, np.ones(graph.outcomes.intended.size, bool))


@kernel
def _keep_sure_moves(outcomes: Outcomes, alive: BoolArray, usable: BoolArray) -> None:
    for move in range(len(usable)):
        for at in range(outcomes.first[move], outcomes.first[move + 1]):
            usable[move] &= alive[outcomes.target[at]]


def proper_policy(graph: Graph, goal: int, toll: FloatArray) -> CostToGo:
    """A policy that reaches the goal with probability 1 wherever one can, with optimistic values."""
    usable, alive = np.ones(graph.outcomes.intended.size, bool), np.isfinite(toll)
    while True:
        _keep_sure_moves(graph.outcomes, alive, usable)
        found = _shortest(graph, graph.arrivals, goal, toll, usable)
        reached = alive & np.isfinite(found.value)
        if (reached == alive).all():
            found.value[~alive] = np.inf
            return found
        alive = reached


@kernel
def _best_move(outcomes: Outcomes, toll: FloatArray, value: FloatArray, vertex: int) -> tuple[float, int]:
    best, choice = np.inf, 0
    for action in range(1, outcomes.intended.shape[1]):
        begin, end = outcome_range(outcomes, vertex, action)
        total, leaves = 0.0, 0.0
        for at in range(begin, end):
            target, share = outcomes.target[at], outcomes.probability[at]
            total += share * (outcomes.duration[at] + toll[target])
            if target != vertex:  # Staying put means trying again, which the division accounts for.
                total += share * value[target]
                leaves += share
        if leaves > 0 and total / leaves < best:
            best, choice = total / leaves, action
    return best, choice


@kernel
def _sweep(outcomes: Outcomes, toll: FloatArray, order: IntArray, sweeps: int, out: CostToGo) -> bool:
    """Gauss-Seidel value iteration. Returns whether the values have stopped changing."""
    for _ in range(sweeps):
        settled = True
        for vertex in order:
            best, out.action[vertex] = _best_move(outcomes, toll, out.value, vertex)
            settled &= abs(best - out.value[vertex]) <= _TOLERANCE * best
            out.value[vertex] = best
        if settled:
            return True
    return False


def _evaluate(graph: Graph, toll: FloatArray, order: IntArray, action: IntArray) -> FloatArray:
    from scipy.sparse import csr_matrix, identity
    from scipy.sparse.linalg import spsolve

    table, count = graph.outcomes, graph.num_vertices
    source, taken = np.divmod(graph.moves(), graph.num_actions)
    chosen = (action[source] == taken) & np.isin(source, order)
    source, target, share = source[chosen], table.target[chosen], table.probability[chosen]
    step = np.bincount(source, share * (table.duration[chosen] + toll[target]), count)
    return spsolve(
        identity(count, format="csr") - csr_matrix((share, (source, target)), (count, count)), step
    )


def cost_to_go(
    graph: Graph, goal: int, toll: FloatArray | None = None, check: Callable[[], None] = lambda: None
) -> CostToGo:
    """The optimal stationary policy. Entering a vertex costs its `toll`, and an infinite toll closes it.

    `check` is called between pieces of long work, so that it can raise.
    """
    if graph.steered:
        return aimed_cost_to_go(graph, goal, toll)
    toll = np.zeros(graph.num_vertices) if toll is None else toll
    proper = proper_policy(graph, goal, toll)
    order = np.argsort(proper.value, kind="stable")[1 : np.isfinite(proper.value).sum()]
    # From above, values fall as fast as the policy arrives. From below they can creep up a step a sweep.
    found = CostToGo(proper.value * (10 + toll[order].max(initial=0)), proper.action.copy())
    for _ in range(20):
        if _sweep(graph.outcomes, toll, order, 20, found):
            return found
        check()
    # Value iteration is slow where the agent drifts at random; policy iteration is not.
    found = proper
    while True:
        found.value[order] = before = _evaluate(graph, toll, order, found.action)[order]
        _sweep(graph.outcomes, toll, order, 1, found)
        if (before - found.value[order] <= 100 * _TOLERANCE * before).all():
            return found
        _sweep(graph.outcomes, toll, order, 20, found)
        check()
