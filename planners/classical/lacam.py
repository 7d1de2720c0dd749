"""LaCAM (Okumura, 2023): a complete depth-first search over the team's configurations.

PIBT proposes each successor. Whenever the search returns to a configuration, it fixes the actions of the
first few agents in a new way, and of ever more agents, until every joint action has been tried.

Unlike in the paper, a node's constraint tree is a counter, and a move reserves every vertex on which it can
end. Each connected component is searched separately. Where moves can fail, it plans as for delays but without
rotations, and then spaces the agents out.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records, doubled
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.draws import next_uniform
from ndmapf_env.model.graph import WAIT
from planners.budget import Budget
from planners.classical.instance import (
    NOBODY,
    ClassicalInstance,
    MoveTables,
    cost_after,
    counts_turns,
    is_gone,
)
from planners.classical.move_tables import NOWHERE
from planners.classical.pibt import UNDECIDED, PIBTStep, decide, release, reorder, reserve, stand
from planners.classical.plan import Plan, without_following
from planners.classical.visited import Visited, enter_rows, look_up

_PAUSED, _FOUND, _EXHAUSTED, _FULL = range(4)
_AGENT_STEPS_BETWEEN_CHECKS = 20_000
_RESTART_CHANCE = 0.001  # on coming back to a known configuration; it frees the search from a bad start

# The paper's tree of constraints is a counter here: its digits are the actions of the first `fixed` agents.
_NODE = np.dtype([("counter", "i8"), ("fixed", "i4"), ("parent", "i4")])
_CURSOR = np.dtype([("count", "i4"), ("open", "i4"), ("current", "i4")])


class _ConfigurationTree(NamedTuple):
    visited: Visited  # each node's configuration: a vertex for each agent
    nodes: Records  # (node,) of _NODE
    order: IntArray  # (node, agent): the agents by priority
    actions: IntArray  # (node, agent): those that led to it
    open: IntArray  # a stack of the nodes that may have more successors
    cursor: Records  # (1,) of _CURSOR


@subkernel
def _fix_actions(tables: MoveTables, step: PIBTStep, tree: _ConfigurationTree, number: int) -> bool:
    """Impose the node's next constraint, and count on. Return whether the fixed actions fit together."""
    node = tree.nodes[number]
    digits = node.counter
    fits = True
    is_last = True
    for agent in tree.order[number, : node.fixed]:
        vertex = step.agents[agent].vertex
        if is_gone(tables, agent, vertex):
            continue
        degree = 0
        for action in range(tables.moves.shape[1]):
            if tables.moves[vertex, action].aim != NOWHERE:
                degree += 1
        digit = digits % degree
        digits //= degree
        is_last &= digit == degree - 1
        skip = (digit + number + agent) % degree  # so that not every node tries waiting first
        for action in range(tables.moves.shape[1]):
            if tables.moves[vertex, action].aim != NOWHERE:
                if skip == 0:
                    is_a_trap = cost_after(tables, agent, tables.moves[vertex, action]) == np.inf
                    fits = fits and not is_a_trap and reserve(tables, step, agent, action)
                skip -= 1
    if is_last:
        node.counter = 0
        node.fixed += 1
    else:
        node.counter += 1
    return fits


@subkernel
def _propose(tables: MoveTables, step: PIBTStep, tree: _ConfigurationTree, number: int) -> bool:
    """Write a successor of the node into the first unused row, if the next constraint allows one."""
    agents = len(tables.goals)
    spare = tree.cursor[0].count
    for agent in range(agents):
        vertex = tree.visited.rows[number, agent]
        if is_gone(tables, agent, vertex):
            step.agents[agent].vertex, step.agents[agent].action = vertex, WAIT
        else:
            stand(step, agent, vertex)
        step.agents[agent].heading = tree.actions[number, agent] * counts_turns(tables)
    found = _fix_actions(tables, step, tree, number)
    for agent in tree.order[number]:
        if found and step.agents[agent].action == UNDECIDED:
            found = decide(tables, step, agent)
    for agent in range(agents):
        own = step.agents[agent]
        if found:
            tree.visited.rows[spare, agent] = tables.moves[own.vertex, own.action].aim
            tree.actions[spare, agent] = own.action
        release(tables, step, agent)
        step.standing[own.vertex] = NOBODY
    return found


@subkernel
def _all_at_goals(tables: MoveTables, vertices: IntArray) -> bool:
    all_at_goal = True
    for agent in range(len(vertices)):
        all_at_goal &= vertices[agent] == tables.goals[agent]
    return all_at_goal


@kernel
def _search(tables: MoveTables, step: PIBTStep, tree: _ConfigurationTree, proposals: int) -> int:
    cursor = tree.cursor[0]
    for _ in range(proposals):
        number, spare = cursor.current, cursor.count
        if _all_at_goals(tables, tree.visited.rows[number]):
            return _FOUND
        if spare == len(tree.nodes):
            return _FULL
        if tree.nodes[number].fixed > len(tables.goals):  # Every joint action has been tried.
            if tree.open[cursor.open - 1] == number:
                cursor.open -= 1
            if cursor.open == 0:
                return _EXHAUSTED
            cursor.current = tree.open[cursor.open - 1]
        elif _propose(tables, step, tree, number):
            cursor.current = look_up(tree.visited, spare)
            if cursor.current == spare:
                node = tree.nodes[spare]
                node.counter = 0
                node.fixed = 0
                node.parent = number
                reorder(tables.goals, tree.visited.rows[spare], tree.order[number], tree.order[spare])
                tree.open[cursor.open] = spare
                cursor.open += 1
                cursor.count += 1
            elif next_uniform(step.rng_state) < _RESTART_CHANCE:
                cursor.current = 0
    return _PAUSED


class _GroupSearch:
    def __init__(self, tables: MoveTables, starts: IntArray, rng_state: IntArray) -> None:
        self._tables = tables
        self._step = PIBTStep.empty(tables, rng_state)
        capacity = 64
        agents = len(starts)
        self._tree = tree = _ConfigurationTree(
            Visited.empty(capacity, agents),
            np.zeros(capacity, _NODE),
            np.empty((capacity, agents), np.int16),
            np.empty((capacity, agents), np.int16),
            np.zeros(capacity, np.int32),
            np.array([(1, 1, 0)], _CURSOR),
        )
        tree.visited.rows[0] = starts
        tree.actions[0] = WAIT
        tree.order[0] = np.argsort(-tables.cost_to_go[np.arange(agents), starts], kind="stable")
        enter_rows(tree.visited, 1)
        self.exhausted = False
        self.plan: Plan | None = None

    def run(self, budget: Budget, proposals: int, guide: MoveTables | None) -> None:
        between_checks = _AGENT_STEPS_BETWEEN_CHECKS // len(self._tables.goals) + 1
        while proposals > 0 and not self.exhausted and self.plan is None:
            budget.check()
            status = _search(guide or self._tables, self._step, self._tree, min(between_checks, proposals))
            if status == _FOUND:
                self.plan = self._trace_back()
            elif status == _FULL:
                self._grow(budget)
            else:
                proposals -= between_checks
            self.exhausted = status == _EXHAUSTED

    def _grow(self, budget: Budget) -> None:
        visited, *columns, cursor = self._tree
        budget.reserve(2 * sum(array.nbytes for array in (*visited, *columns)))
        nodes, order, actions, stack = map(doubled, columns)
        self._tree = _ConfigurationTree(
            visited.doubled(len(visited.rows)), nodes, order, actions, stack, cursor
        )

    def _trace_back(self) -> Plan:
        parents = self._tree.nodes["parent"]
        path = [int(self._tree.cursor["current"][0])]
        while path[-1] != 0:
            path.append(int(parents[path[-1]]))
        path.reverse()
        return Plan.of_steps(self._tree.visited.rows[path[:-1]], self._tree.actions[path[1:]])


class ConfigurationSearch:
    """A search from `starts`, which can be paused. Each connected part of the graph is searched by itself."""

    def __init__(self, problem: ClassicalInstance, starts: IntArray, rng_state: IntArray) -> None:
        self._problem = problem
        self._tables = problem.tables.without_failures()
        self._starts = starts
        self._rng_state = rng_state
        self._unsolved: dict[int, _GroupSearch] = {}
        self._plans: dict[int, Plan] = {}
        self.exhausted = False
        """Whether it is proven that there is no plan."""

    def run(self, budget: Budget, proposals: int, guide: MoveTables | None = None) -> Plan | None:
        """Return a plan on unit steps; or None if there is none, or none after this many more proposals.

        With a `guide`, the agents go by its costs meanwhile.
        """
        groups = self._problem.groups
        for number, group in enumerate(groups):
            if number in self._plans or self.exhausted:
                continue
            if number not in self._unsolved:
                tables = self._tables.part(group)
                self._unsolved[number] = _GroupSearch(tables, self._starts[group], self._rng_state)
            search = self._unsolved[number]
            search.run(budget, proposals, guide and guide.part(group))
            self.exhausted = search.exhausted
            if search.plan is not None:
                self._plans[number] = search.plan
                del self._unsolved[number]
        if len(self._plans) < len(groups):
            return None
        plan = Plan.joined(groups, [self._plans[number] for number in range(len(groups))])
        return without_following(self._problem.tables, plan) if self._tables.has_retries else plan
