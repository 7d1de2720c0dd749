"""Optimal k-robust plans (Atzmon et al., 2018), executed without regard to the other agents.

A move that fails is repeated. Unlike k-robust CBS as published, it uses the splits of DeltaPolicyCBS, and a
joint A* search for small teams.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.checks import Unsupported, check_int
from ndmapf_env.model.graph import WAIT, Graph
from ndmapf_env.model.headings import has_headings
from ndmapf_env.sim.episodes import Episodes
from planners.budget import ITERATIONS, PROOF, OutOfBudget
from planners.classical.joint_astar import MOST_SUCCESSORS, JointSearch
from planners.classical.plan import Plan as ClassicalPlan
from planners.errors import infeasible, timeout
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.presence import Presence, Route, Tracer
from planners.lowlevel.reachability import is_provably_infeasible
from planners.lowlevel.solver import LowLevelSolver
from planners.observations import Observations, Reading, check_episodes, read
from planners.offline.base import Planner
from planners.offline.cbs.solver import CBSSolver
from planners.policy import PLACE_MASK, Policy
from planners.policy_clock import is_on_the_starts
from planners.solution import Guarantees

# Each takes about as long:
_TURN_NODES = 1000
_TURN_SUCCESSORS = 2_000_000

_DEFAULT_SECONDS = 60
_INFEASIBILITY_SHARE = 0.05
_INFEASIBILITY_SECONDS = 3


class _SequenceCursor:
    """Tracks how far each agent has got in its sequence of actions, in a batch of episodes."""

    def __init__(self, sequences: Sequence[Sequence[int]], episodes: int) -> None:
        longest = max(map(len, sequences))
        self._table = np.array([[*own, *[WAIT] * (longest + 1 - len(own))] for own in sequences])
        self._step = np.full((episodes, len(sequences)), -1)
        self.began = np.full(self._step.shape, -1)  # the time at which each agent took its latest action
        self._origin = np.full(self._step.shape, -1)  # where that was, if it was a move

    def actions(
        self, episodes: IntArray, agents: IntArray, vertices: IntArray, stands: BoolArray, time: int
    ) -> IntArray:
        """Return the actions as (episode, agent). Asking twice at one time gives the same ones."""
        cells = np.ix_(episodes, agents)
        has_failed = vertices == self._origin[cells]
        is_new = stands & (self.began[cells] != time) & ~has_failed
        steps = np.minimum(self._step[cells] + is_new, self._table.shape[1] - 1)
        self._step[cells] = steps = np.where(stands & (time == 0), 0, steps)
        self.began[cells] = np.where(stands, time, self.began[cells])
        actions = self._table[agents, steps] * stands
        self._origin[cells] = np.where(stands, np.where(actions == WAIT, -1, vertices), self._origin[cells])
        return actions


@dataclass(kw_only=True, eq=False)
class RobustPlan(Guarantees):
    """A sequence of actions for each agent. It repeats a move that fails, and starts again at time 0."""

    actions: Sequence[Sequence[int]] = field(repr=False)
    nominal_cost: int
    """The sum of costs if nothing is delayed. No k-robust plan has a lower one."""
    _seen: Reading | None = field(default=None, repr=False)  # in the latest step

    @cached_property
    def _cursor(self) -> _SequenceCursor:
        return _SequenceCursor(self.actions, 1)

    def act(self, obs: Observations) -> dict[str, int]:
        seen = self._seen = read(obs, self.instance, before=self._seen)
        time = self._clock.of(seen, self._is_under_way)
        chosen = self._cursor.actions(
            np.zeros(1, int), seen.agents, seen.states[None], ~seen.in_transit[None], time
        )
        return dict(zip(obs, chosen[0].tolist()))

    def _is_under_way(self, seen: Reading, time: int) -> bool:
        """The plan counts its own steps, so it can only continue an episode in which it has taken some."""
        return bool(self._cursor.began.max() >= 0) and not is_on_the_starts(seen, self.instance)

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray]:
        cursor = _SequenceCursor(self.actions, len(seeds))
        agents = np.arange(len(self.actions))

        def actor(episodes: Episodes) -> IntArray:
            check_episodes(episodes, self.instance)
            return cursor.actions(episodes.live, agents, episodes.states, ~episodes.in_transit, episodes.time)

        return actor


def _nominal_graph(graph: Graph) -> Graph:
    table = graph.outcomes
    arrives = graph.arrives & (table.target != graph.moves() // graph.num_actions)
    shortest = np.full(table.intended.size, np.inf)
    np.minimum.at(shortest, graph.moves()[arrives], table.duration[arrives])
    moves = np.flatnonzero(shortest < np.inf)
    intended = np.where(shortest.reshape(table.intended.shape) < np.inf, table.intended, -1)
    intended[:, WAIT] = table.intended[:, WAIT]
    rows = moves, np.ones(len(moves)), intended.ravel()[moves], shortest[moves].astype(np.int32)
    return Graph(
        graph.names, intended, rows, plain=_nominal_graph(graph.plain) if has_headings(graph) else None
    )


def _nominal(instance: Instance) -> Instance:
    """Return the instance in which every move succeeds, in its shortest time."""
    graph = _nominal_graph(instance.graph)
    return Instance.unchecked(graph, instance.start_states, instance.goal_indices, "", "").with_on_goal(
        instance.usual_on_goal
    )


def _sequence(graph: Graph, route: Route, vertex: int) -> list[int]:
    actions = []
    time = 0
    while time < round(route.cost):
        actions.append(route.policy.action(vertex, time))
        [(_, vertex, duration)] = graph.outcomes_of(vertex, actions[-1])
        time += duration
    return actions


def _sequences(graph: Graph, plan: ClassicalPlan) -> list[list[int]]:
    """Return each agent's actions, with its waits."""
    sequences: list[list[int]] = [[] for _ in plan.first[1:]]
    free_at = [0] * len(sequences)
    for agent, origin, action, begin in zip(*(column.tolist() for column in (plan.agent, *plan[1:]))):
        sequences[agent] += [WAIT] * (int(begin) - free_at[agent]) + [action]
        free_at[agent] = int(begin + graph.mean_duration[origin, action])
    return sequences


def _nominal_cost(graph: Graph, vertex: int, actions: Sequence[int]) -> int:
    cost = 0
    for action in actions:
        [(_, vertex, duration)] = graph.outcomes_of(vertex, action)
        cost += duration
    return cost


def _unrolled(graph: Graph, vertex: int, actions: Sequence[int]) -> tuple[Graph, IntArray]:
    """Return a chain with a vertex before and after each action, and the place that each of its places is.

    The edge of a wait or a turn is no place, and has -1.
    """
    rows = []
    vertices = [vertex]
    for step, action in enumerate(actions):
        origin = vertices[-1]
        vertices.append(int(graph.outcomes.intended[origin, action]))
        for share, target, duration in graph.outcomes_of(origin, action):
            rows.append((2 * step + 1, share, step + (target == vertices[-1]), duration))
    steps = np.arange(len(vertices))
    intended = np.stack([steps, np.append(steps[1:], -1)], axis=1)
    move, share, target, duration = np.array(rows).reshape(-1, 4).T
    chain = Graph(
        steps.tolist(), intended, (move.astype(int), share, target.astype(int), duration.astype(int))
    )
    moves = np.array(vertices[:-1], np.int64) * graph.num_actions + np.array(actions, np.int64)
    edges = graph.edge_of(moves)
    return chain, np.append(graph.place_of[vertices], np.where(edges < graph.num_vertices, -1, edges))


def _execute(low_level: LowLevelSolver, agent: int, actions: Sequence[int]) -> tuple[Presence, float]:
    """Return the presence and the expected cost of following `actions` whatever the delays and failures."""
    chain, places = _unrolled(low_level.graph, low_level.starts[agent], actions)
    onward = Policy.always(np.append(np.ones(len(actions), np.int16), WAIT))
    presence = (
        Tracer(chain, vanishes=low_level.vanishes)
        .trace(onward, 0, len(actions), 0, low_level.budget)
        .presence
    )
    held = places[presence.keys & PLACE_MASK]
    keys, merged = np.unique((presence.keys & ~PLACE_MASK | held)[held >= 0], return_inverse=True)
    presence = presence._replace(
        keys=keys,
        mass=np.bincount(merged, presence.mass[held >= 0]),
        tail=np.setdiff1d(places[presence.tail], [-1]).astype(np.int32),
        goal=presence.goal if low_level.vanishes else low_level.goals[agent],
    )
    return presence, float(chain.mean_time[:-1, 1].sum())


class KRobustCBS(Planner[RobustPlan]):
    """This planner finds the cheapest plans in which no two agents use a place up to `k` steps apart.

    A plan is a fixed sequence of actions for each agent, which does not react to delays. A move that fails is
    repeated. It does not support wrong turns.

    Args:
        k: The plans are safe as long as no agent has lost more than this many steps to delays and pauses.
        time_limit: The most seconds to plan for. The default is 60, or no limit if `nodes` is given.
        memory_limit: The most memory to use in GB, on top of what the process already holds.
        nodes: The most nodes of the constraint tree to expand. Without a time limit, the result is
            reproducible.
    """

    def __init__(
        self,
        k: int = 1,
        time_limit: float | None = None,
        *,
        memory_limit: float = 1.5,
        nodes: int | None = None,
    ) -> None:
        default = _DEFAULT_SECONDS if nodes is None else math.inf
        super().__init__(default if time_limit is None else time_limit, memory_limit)
        self.k = check_int(k, "k", 0, 1000)
        self.nodes = None if nodes is None else check_int(nodes, "nodes", 1)

    def _solve(self, instance: Instance, low_level: LowLevelSolver) -> RobustPlan:
        if instance.graph.has_wrong_turns:
            raise Unsupported(
                "KRobustCBS cannot handle wrong turns: after one, a fixed sequence of actions no longer "
                "leads to the goal. Use PolicyLNS or DeltaPolicyCBS."
            )
        nominal = LowLevelSolver(_nominal(instance), low_level.budget)
        solver = CBSSolver(nominal, k=self.k)
        try:
            actions = self._search(nominal, solver)
        except OutOfBudget as stop:
            raise timeout(stop.limit, "a plan", nodes=solver.expanded) from None
        presences, costs = zip(*(_execute(low_level, *pair) for pair in enumerate(actions)))
        nominal_cost = sum(_nominal_cost(nominal.graph, *trip) for trip in zip(low_level.starts, actions))
        return RobustPlan(
            instance=instance,
            actions=actions,
            nominal_cost=nominal_cost,
            expected_cost=sum(costs),
            lower_bound=nominal_cost
            if self.k == 0 and instance.graph.deterministic
            else low_level.lower_bound(),
            collision_bound=collision_bound(presences),
            nodes=solver.expanded,
            stopped_by=PROOF,
        )

    def _search(self, nominal: LowLevelSolver, solver: CBSSolver) -> list[list[int]]:
        """Alternate between the constraint tree and, for a few agents, the joint search. Both are exact."""
        joint = None
        nodes = self.nodes or math.inf
        for turn in count():
            if solver.expanded >= nodes:
                raise timeout(ITERATIONS, "a plan", nodes=solver.expanded)
            if routes := solver.solve(min(_TURN_NODES, nodes - solver.expanded)):
                return [_sequence(nominal.graph, *pair) for pair in zip(routes, nominal.starts)]
            if turn == 0 and JointSearch.suits(nominal.problem()):
                joint = JointSearch(nominal.problem(), self.k)
            if joint and (plan := joint.solve(nominal.budget, _TURN_SUCCESSORS)):
                return _sequences(nominal.graph, plan)
            if solver.bound == np.inf or (joint and joint.bound == np.inf):
                break
            if turn == 0 and self._is_provably_infeasible(nominal):
                break
            if joint and joint.work >= MOST_SUCCESSORS // (1 + self.k):
                joint = None
        raise infeasible()

    def _is_provably_infeasible(self, low_level: LowLevelSolver) -> bool:
        with low_level.within(min(_INFEASIBILITY_SHARE * self.time_limit, _INFEASIBILITY_SECONDS)):
            return is_provably_infeasible(low_level.instance, low_level.budget)
        return False
