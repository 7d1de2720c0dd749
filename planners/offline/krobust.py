"""Optimal k-robust plans (Atzmon et al., 2018), executed without feedback.

Unlike k-robust CBS as published, it uses the splits of DeltaPolicyCBS, and a joint A* search for small teams.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.checks import Unsupported, check_int
from ndmapf_env.model.graph import WAIT, Graph
from ndmapf_env.sim.episodes import Episodes
from planners.budget import PROOF, OutOfBudget
from planners.classical.joint_astar import MOST_SUCCESSORS, JointSearch
from planners.classical.plan import Plan as ClassicalPlan
from planners.errors import infeasible, timeout
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.presence import Presence, Route
from planners.lowlevel.reachability import is_provably_infeasible
from planners.lowlevel.solver import LowLevelSolver
from planners.observations import Observations, Reading, check_episodes, read
from planners.offline.base import Planner
from planners.offline.cbs.solver import CBSSolver
from planners.policy import TIME_SHIFT
from planners.policy_clock import is_on_the_starts
from planners.solution import Guarantees

# Each takes about as long:
_TURN_NODES = 1000
_TURN_SUCCESSORS = 2_000_000

_INFEASIBILITY_SHARE = 0.05
_INFEASIBILITY_SECONDS = 3


class _SequenceCursor:
    """Tracks how far each agent has got in its sequence of actions, in a batch of episodes."""

    def __init__(self, sequences: Sequence[Sequence[int]], episodes: int) -> None:
        longest = max(map(len, sequences))
        self._table = np.array([[*own, *[WAIT] * (longest + 1 - len(own))] for own in sequences])
        self._step = np.full((episodes, len(sequences)), -1)
        self.began = np.full(self._step.shape, -1)  # the time at which each agent took its latest action

    def actions(self, episodes: IntArray, agents: IntArray, stands: BoolArray, time: int) -> IntArray:
        """Return the actions as (episode, agent). Asking twice at one time gives the same ones."""
        cells = np.ix_(episodes, agents)
        is_new = stands & (self.began[cells] != time)
        steps = np.minimum(self._step[cells] + is_new, self._table.shape[1] - 1)
        self._step[cells] = steps = np.where(stands & (time == 0), 0, steps)
        self.began[cells] = np.where(stands, time, self.began[cells])
        return self._table[agents, steps] * stands


@dataclass(kw_only=True, eq=False)
class RobustPlan(Guarantees):
    """A sequence of actions for each agent. It counts the actions taken, and starts again at time 0."""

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
        chosen = self._cursor.actions(np.zeros(1, int), seen.agents, ~seen.in_transit[None], time)
        return dict(zip(obs, chosen[0].tolist()))

    def _is_under_way(self, seen: Reading, time: int) -> bool:
        """The plan counts its own steps, so it can only continue an episode in which it has taken some."""
        return bool(self._cursor.began.max() >= 0) and not is_on_the_starts(seen, self.instance)

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray]:
        cursor = _SequenceCursor(self.actions, len(seeds))
        agents = np.arange(len(self.actions))

        def actor(episodes: Episodes) -> IntArray:
            check_episodes(episodes, self.instance)
            return cursor.actions(episodes.live, agents, ~episodes.in_transit, episodes.time)

        return actor


Plan = RobustPlan
"""Its released name."""


def _nominal(instance: Instance) -> Instance:
    """Return the instance in which every move takes its shortest time."""
    table = instance.graph.outcomes
    graph = instance.graph
    moves = np.flatnonzero(table.intended.ravel() >= 0)
    shortest = np.minimum.reduceat(table.duration, table.first[moves])
    real = moves % graph.num_actions > 0
    rows = moves[real], np.ones(real.sum()), table.intended.ravel()[moves[real]], shortest[real]
    return Instance(Graph(graph.names, table.intended, rows), instance.starts, instance.goals)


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


def _execute(low_level: LowLevelSolver, agent: int, actions: Sequence[int]) -> tuple[Presence, float]:
    """Return the presence and the expected cost of following `actions` whatever the delays."""
    graph = low_level.graph
    vertex = low_level.starts[agent]
    cost = 0.0
    times: IntArray = np.zeros(1, np.int64)
    mass: FloatArray = np.ones(1)
    keys = [times + vertex]
    masses = [mass]
    for action in actions:
        low_level.budget.check()
        outcomes = graph.outcomes_of(vertex, action)
        place = graph.outcomes.place[graph.outcomes.first[vertex * graph.num_actions + action]]
        cost += graph.mean_duration[vertex, action]
        for share, target, duration in outcomes:
            held = [(step, place) for step in range(1, duration + 1)]
            if target != vertex:
                held.append((duration, target))
            keys += [(times + step) << TIME_SHIFT | at for step, at in held]
            masses += [mass * share] * len(held)
        times, merged = np.unique([times + duration for *_, duration in outcomes], return_inverse=True)
        mass = np.bincount(merged.ravel(), np.concatenate([mass * share for share, *_ in outcomes]))
        vertex = outcomes[0][1]
    parked = np.arange(times[0] + 1, times[-1] + 1)
    keys.append(parked << TIME_SHIFT | vertex)
    masses.append(mass.cumsum()[times.searchsorted(parked) - 1])
    unique, merged = np.unique(np.concatenate(keys), return_inverse=True)
    total: FloatArray = np.bincount(merged, np.concatenate(masses))
    return Presence(unique, total, np.array([vertex], np.int32), vertex, int(times[-1]), 0.0), float(cost)


class KRobustCBS(Planner[RobustPlan]):
    """This planner finds the cheapest plans in which no two agents use a place up to `k` steps apart.

    A plan is a fixed sequence of actions for each agent, which does not react to delays. It does not support
    wrong turns.

    Args:
        k: The plans are safe as long as no agent is delayed by more than this many steps in total.
        time_limit: The most seconds to plan for.
        memory_limit: The most memory to use in GB, on top of what the process already holds.
    """

    def __init__(self, k: int = 1, time_limit: float = 60, *, memory_limit: float = 1.5) -> None:
        super().__init__(time_limit, memory_limit)
        self.k = check_int(k, "k", 0, 1000)

    def _solve(self, instance: Instance, low_level: LowLevelSolver) -> RobustPlan:
        if not instance.graph.moves_always_succeed:
            raise Unsupported(
                "KRobustCBS cannot handle wrong turns or pauses: after one, a fixed sequence of actions no "
                "longer leads to the goal. Use PolicyLNS or DeltaPolicyCBS."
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
        for turn in count():
            if routes := solver.solve(_TURN_NODES):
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
            return is_provably_infeasible(
                low_level.graph, low_level.starts, low_level.goals, low_level.budget
            )
        return False
