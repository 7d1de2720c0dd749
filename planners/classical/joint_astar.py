"""Optimal plans for a few agents, by A* over their joint states. Every move must be certain.

In a tight spot agents must take turns in many small ways, and a constraint tree splits on each of them. But
the joint states are few there.
"""

import math
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Records, doubled
from ndmapf_env.compiled.heap import Heap, drop_least, push
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT, Outcomes, outcome_range
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance, MoveTables
from planners.classical.move_tables import NOWHERE
from planners.classical.plan import Plan
from planners.classical.visited import Visited, enter_rows, look_up

MOST_JOINT_ACTIONS = 8000
_MOST_ARRANGEMENTS = 20_000_000  # of more agents than that allows. In a tight spot few of their actions fit.
MOST_SUCCESSORS = 10_000_000  # That takes a second or two. Other searches then make better use of the time.

_PAUSED, _FOUND, _EXHAUSTED, _FULL = range(4)
_WORK_BETWEEN_CHECKS = 100_000  # successors
_SETTLED = -1  # the position of an agent that stays on its goal permanently

_NODE = np.dtype([("cost", "i8"), ("parent", "i4"), ("closed", "?")], align=True)
_OPTION = np.dtype(
    [
        ("position", "i4"),
        ("edge", "i4"),  # what it holds in this step, or NOWHERE
        ("vertex", "i4"),
        ("cost", "i4"),  # of this step
        ("to_go", "i8"),
    ]
)
_TURN = np.dtype([("options", "i8"), ("chosen", "i8")])
_CURSOR = np.dtype([("count", "i8"), ("open", "i8"), ("work", "i8"), ("last", "i8"), ("bound", "f8")])


class _JointProblem(NamedTuple):
    """A position is a vertex, or _SETTLED, or in transit `vertices + outcome × longest + steps left`."""

    outcomes: Outcomes
    tables: MoveTables
    longest: int
    k: int  # agents keep more than this many steps apart


class _JointSearchState(NamedTuple):
    visited: Visited  # the agents' positions; then their edges and vertices in the last `k` steps
    nodes: Records  # of _NODE
    heap: Heap
    options: Records  # (agent, option) of _OPTION
    turns: Records  # (agent,) of _TURN
    cursor: Records  # (1,) of _CURSOR


@subkernel
def _offer(setting: _JointProblem, tree: _JointSearchState, agent: int, outcome: int, left: int) -> None:
    """Add the option to go one step along an outcome that has this many left, or with none to settle."""
    option = tree.options[agent, tree.turns[agent].options]
    vertices = len(setting.outcomes.intended)
    target, place = setting.outcomes.target[outcome], setting.outcomes.place[outcome]
    option.edge = place if place != target else NOWHERE
    option.vertex = target if left == 1 or (left == 0 and not setting.tables.vanishes) else NOWHERE
    if left <= 1:
        option.position = _SETTLED if left == 0 else target
    else:
        option.position = vertices + outcome * setting.longest + left - 1
    option.cost = min(left, 1)
    to_go = setting.tables.cost_to_go[agent, target]
    agents = len(tree.turns)
    fits = to_go < np.inf
    for at, held in enumerate(tree.visited.rows[tree.cursor[0].last, agents:]):
        by_another = at // 2 % agents != agent and held != NOWHERE
        fits &= not (by_another and held in (option.edge, option.vertex))
    if fits:
        option.to_go = int(to_go) + max(left - 1, 0)
        tree.turns[agent].options += 1


@subkernel
def _list_options(setting: _JointProblem, tree: _JointSearchState, agent: int) -> None:
    position = tree.visited.rows[tree.cursor[0].last, agent]
    goal = setting.tables.goals[agent]
    vertices = len(setting.outcomes.intended)
    tree.turns[agent].options = 0
    tree.turns[agent].chosen = -1
    is_at_goal = position == goal
    if is_at_goal or position == _SETTLED:
        _offer(setting, tree, agent, outcome_range(setting.outcomes, goal, WAIT)[0], 0)
    if position >= vertices:
        outcome, left = divmod(position - vertices, setting.longest)
        _offer(setting, tree, agent, outcome, left)
    elif position != _SETTLED and not (is_at_goal and setting.tables.vanishes):
        for action in range(setting.tables.moves.shape[1]):
            if setting.tables.moves[position, action].aim != NOWHERE:
                outcome = outcome_range(setting.outcomes, position, action)[0]
                _offer(setting, tree, agent, outcome, setting.outcomes.duration[outcome])


@subkernel
def _collides(tree: _JointSearchState, agent: int) -> bool:
    """Return whether its chosen option collides with that of an earlier agent."""
    mine = tree.options[agent, tree.turns[agent].chosen]
    collides = False
    for other in range(agent):
        theirs = tree.options[other, tree.turns[other].chosen]
        collides |= mine.edge == theirs.edge != NOWHERE or mine.vertex == theirs.vertex != NOWHERE
    return collides


@subkernel
def _add_successor(setting: _JointProblem, tree: _JointSearchState) -> None:
    cursor = tree.cursor[0]
    agents = len(tree.turns)
    before, row = tree.visited.rows[cursor.last], tree.visited.rows[cursor.count]
    cost = tree.nodes[cursor.last].cost
    to_go = 0
    for agent in range(agents):
        option = tree.options[agent, tree.turns[agent].chosen]
        row[agent] = option.position
        cost += option.cost
        to_go += option.to_go
        if setting.k:
            row[agents + 2 * agent] = option.edge
            row[agents + 2 * agent + 1] = option.vertex
    for column in range(3 * agents, len(row)):
        row[column] = before[column - 2 * agents]
    number = look_up(tree.visited, cursor.count)
    node = tree.nodes[number]
    is_new = number == cursor.count
    if is_new or cost < node.cost:
        node.cost = cost
        node.parent = cursor.last
        node.closed = False
        nearest_first = to_go / (1 + to_go) / 2  # It is under 1, so it only breaks ties.
        push(tree.heap, cursor.open, cost + to_go + nearest_first, number)
        cursor.open += 1
        if is_new:
            cursor.count += 1
    cursor.work += 1


@subkernel
def _expand(setting: _JointProblem, tree: _JointSearchState) -> bool:
    """Go through the joint options like an odometer, and skip those that begin with a collision.

    Returns whether there was room for all.
    """
    cursor = tree.cursor[0]
    agents = len(tree.turns)
    for agent in range(agents):
        _list_options(setting, tree, agent)
    agent = 0
    while agent >= 0:
        turn = tree.turns[agent]
        turn.chosen += 1
        if turn.chosen == turn.options:
            turn.chosen = -1
            agent -= 1
        elif not _collides(tree, agent):
            if agent < agents - 1:
                agent += 1
            elif max(cursor.count, cursor.open) + 2 < len(tree.nodes):
                _add_successor(setting, tree)
            else:
                return False
    return True


@kernel
def _search(setting: _JointProblem, tree: _JointSearchState, enough: int) -> int:
    cursor = tree.cursor[0]
    while cursor.open:
        if cursor.work >= enough:
            return _PAUSED
        cursor.last = tree.heap.item[0]
        key = tree.heap.key[0]
        cursor.bound = np.floor(key)
        node = tree.nodes[cursor.last]
        if not node.closed and node.cost == cursor.bound:  # Nothing is left to go.
            return _FOUND
        cursor.open -= 1
        drop_least(tree.heap, cursor.open)
        if node.closed:
            continue
        node.closed = _expand(setting, tree)
        if not node.closed:  # It is expanded again once there is room.
            push(tree.heap, cursor.open, key, cursor.last)
            cursor.open += 1
            return _FULL
    cursor.bound = np.inf
    return _EXHAUSTED


def _has_few_states(problem: ClassicalInstance) -> bool:
    graph = problem.graph
    agents = len(problem.starts)
    if (graph.num_actions + 1) ** agents <= MOST_JOINT_ACTIONS:
        return True
    return math.perm(graph.num_vertices * graph.longest, agents) <= _MOST_ARRANGEMENTS


class JointSearch:
    """Searches the joint states. With `k`, no two agents use a place within that many steps of each other.

    Its plans keep the env's rules. With long moves they may break the stricter ones of a temporal plan graph.
    """

    @staticmethod
    def suits(problem: ClassicalInstance) -> bool:
        graph = problem.graph
        positions = graph.num_vertices + (len(graph.outcomes.target) + 1) * graph.longest
        exact_in_floats = graph.num_vertices * graph.longest < 1 << 24
        is_certain = graph.deterministic and graph.moves_always_succeed and not problem.headings.any()
        return is_certain and exact_in_floats and positions < 1 << 31 and _has_few_states(problem)

    def __init__(self, problem: ClassicalInstance, k: int = 0) -> None:
        graph = problem.graph
        agents = len(problem.starts)
        capacity = 1 << 10
        self._problem = problem
        self._setting = _JointProblem(graph.outcomes, problem.tables, graph.longest, k)
        self._tree = tree = _JointSearchState(
            Visited.empty(capacity, agents * (1 + 2 * k)),
            np.zeros(capacity, _NODE),
            Heap.empty(capacity),
            np.zeros((agents, graph.num_actions + 1), _OPTION),
            np.zeros(agents, _TURN),
            np.array([(1, 1, 0, 0, 0.0)], _CURSOR),
        )
        first = tree.visited.rows[0]
        first[:agents] = problem.starts
        first[agents:] = NOWHERE
        if k:
            first[agents + 1 : 3 * agents : 2] = problem.starts
        enter_rows(tree.visited, 1)
        tree.heap.key[0] = problem.alone.sum()
        tree.heap.item[0] = 0

    @property
    def bound(self) -> float:
        """No plan costs less. It is infinite if there is none."""
        return float(self._tree.cursor["bound"][0])

    @property
    def work(self) -> int:
        """How many successors it has looked at."""
        return int(self._tree.cursor["work"][0])

    def solve(self, budget: Budget, work: int = MOST_SUCCESSORS) -> Plan | None:
        """Return the optimal plan; or None if there is none, or none after looking at this many more
        successors.
        """
        enough = self.work + work
        status = _PAUSED
        while status != _EXHAUSTED and self.work < enough:
            budget.check()
            between_checks = _WORK_BETWEEN_CHECKS // (1 + self._setting.k)
            status = _search(self._setting, self._tree, min(self.work + between_checks, enough))
            if status == _FOUND:
                return self._trace_back()
            if status == _FULL:
                self._grow(budget)
        return None

    def _grow(self, budget: Budget) -> None:
        visited, nodes, heap, *others = self._tree
        budget.reserve(2 * sum(array.nbytes for array in (*visited, nodes, *heap)))
        count = int(self._tree.cursor["count"][0])
        self._tree = _JointSearchState(
            visited.doubled(count), doubled(nodes), Heap(*map(doubled, heap)), *others
        )

    def _trace_back(self) -> Plan:
        graph = self._problem.graph
        goals = self._problem.tables.goals
        path = [int(self._tree.cursor["last"][0])]
        while path[-1] != 0:
            path.append(int(self._tree.nodes["parent"][path[-1]]))
        positions = self._tree.visited.rows[path[::-1], : len(goals)]
        positions = np.where(positions == _SETTLED, goals, positions)
        actions = np.full(positions[1:].shape, WAIT)
        begins = (positions[:-1] < graph.num_vertices) & (positions[:-1] != positions[1:])
        for time, agent in np.argwhere(begins).tolist():
            actions[time, agent] = self._action(*positions[time : time + 2, agent].tolist())
        return Plan.of_steps(positions[:-1], actions)

    def _action(self, vertex: int, position: int) -> int:
        graph = self._problem.graph
        if position < graph.num_vertices:
            moves = self._problem.tables.moves[vertex]
            return int(np.argmax((moves["aim"] == position) & (moves["longest"] == 1)))
        outcome = (position - graph.num_vertices) // graph.longest
        return int(graph.outcomes.first.searchsorted(outcome, "right") - 1) % graph.num_actions
