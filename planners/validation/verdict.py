"""The exact cost and conflicts of a set of policies."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.checks import check_choice
from ndmapf_env.model.graph import Graph, Vertex
from planners.solution import Solution
from planners.validation.forward_pass import ForwardPass
from planners.validation.pairs import PairAnalysis
from planners.validation.tables import PolicyTables, tables_of
from planners.validation.tails import Tail, can_meet

_NEGLIGIBLE = 1e-15
_LEAST_POSITIVE = 1e-300
# Steps of runs after the horizon, which take a few seconds. Or as many as before it, if that is more.
_MOST_WORK = 60_000_000


class Conflict(NamedTuple):
    """Two agents may both be on a vertex at `time`, or on an edge in the step that ends at `time`."""

    agents: tuple[int, int]
    time: int
    place: tuple[Vertex, ...]
    probability: float


@dataclass(frozen=True)
class Validation:
    """This class holds what `validate` has computed about a set of policies."""

    expected_cost: float
    """Infinite if some agent may never settle on its goal."""
    costs: list[float]
    conflicts: list[Conflict]
    """The first million, until at most 1e-15 is still under way. Very slow policies are cut off sooner."""
    safe: bool
    """Whether no collision is possible at any time. This is decided exactly."""
    collision_bound: float
    """The expected number of conflicts, plus the probability that was still under way."""
    _pairs: PairAnalysis | None = field(default=None, repr=False, compare=False)

    def collision_range(self) -> tuple[float, float]:
        """Return a proven lower and upper bound on the probability of any collision.

        It follows each pair of agents that has a conflict, which can take a few seconds. The upper bound is
        at most `collision_bound`.
        """
        if self.safe or self._pairs is None:
            return 0.0, self.collision_bound
        low, high = self._pairs.bounds
        return low, min(max(high, _LEAST_POSITIVE), self.collision_bound)

    def confirms_bound(self, bound: float) -> bool:
        """Return whether this check proves that the probability of any collision is at most `bound`."""
        if bound == 0 or self.safe:
            return self.safe
        # A planner may stop counting conflicts once little probability is left, and add that probability.
        allowed = bound * 1.01 + 1e-12
        return self.collision_bound <= allowed or self.collision_range()[1] <= allowed

    def disputes(self, solution: Any) -> list[str]:
        """Return a sentence for each claim of a solution that this check proves false.

        A collision bound that is tighter than this check's own may be neither disputed nor confirmed.
        """
        faults = []
        claimed = solution.collision_bound
        if not math.isclose(self.expected_cost, solution.expected_cost, rel_tol=1e-9, abs_tol=1e-7):
            faults.append(f"the expected cost is {self.expected_cost}, not {solution.expected_cost}")
        if claimed == 0 and not self.safe:
            faults.append("a collision is possible")
        elif not self.collision_bound <= claimed * (1 + 1e-9):
            least = self.collision_range()[0]
            if not least <= claimed * (1 + 1e-9):
                faults.append(f"the collision bound is {claimed}, but the probability is at least {least}")
        return faults

    def confirms(self, solution: Any) -> bool:
        """Return whether this check proves a solution's expected cost and its collision bound."""
        return not self.disputes(solution) and self.confirms_bound(solution.collision_bound)


def _tails(instance: Instance, tables: PolicyTables, runs: ForwardPass) -> dict[int, Tail]:
    agents, first = np.unique(runs.current["agent"], return_index=True)
    return {
        agent: Tail(
            instance.graph,
            tables.usual[agent],
            int(instance.goal_indices[agent]),
            own,
            runs.time,
            int(tables.exits[agent]),
        )
        for agent, own in zip(agents.tolist(), np.split(runs.current, first[1:]))
    }


def _sharing(tails: dict[int, Tail]) -> set[tuple[int, ...]]:
    """Return the groups of agents that can all still get to one place."""
    holders = defaultdict(list)
    for agent, tail in tails.items():
        for place in tail.places():
            holders[place].append(agent)
    return {tuple(agents) for agents in holders.values() if len(agents) > 1}


def _follow_tails(runs: ForwardPass, can_loop: bool) -> None:
    """Propagate until all agents are at their goals, the remaining probability is negligible, or the work is
    used up.
    """
    enough = runs.work + max(_MOST_WORK, runs.work)
    while len(runs.under_way) and runs.work < enough:
        if can_loop and runs.under_way["mass"].sum() <= _NEGLIGIBLE:
            return
        runs.advance(runs.time + runs.time // 8 + 8)


def _conflicts(graph: Graph, runs: ForwardPass) -> list[Conflict]:
    def named(place: int) -> tuple[Vertex, ...]:
        return tuple(graph.names[end] for end in graph.ends_of(place))

    return [
        Conflict((one, other), time, named(place), probability)
        for one, other, time, place, probability in runs.conflicts.tolist()
    ]


def validate(
    instance: Instance, policies: Any, horizon: int | None = None, *, on_goal: str | None = None
) -> Validation:
    """Compute the exact expected cost and the conflicts of a set of policies.

    It shares no code with the planners.

    Args:
        instance: The instance on which the policies are played. Its model counts, not its `actual`.
        policies: A solution, or a function (agent, vertex, time) -> action. If the function has a
            parameter `heading`, it gets any heading there.
        horizon: For a function, the time from which its actions no longer depend on the time.
        on_goal: The env's option, "stay" or "vanish". By default it is the instance's own, or else that for
            which the solution was planned.

    Returns:
        A `Validation`, which also says whether the policies are safe.

    Raises:
        InputError: If the policies do not fit the instance, or deciding their safety takes too much work.

    Examples:
        >>> from ndmapf_env import Instance
        >>> from planners import Independent
        >>> head_on = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])
        >>> check = validate(head_on, Independent().plan(head_on))
        >>> check.safe, check.expected_cost
        (False, 4.0)
    """
    if on_goal is None and "on_goal" not in instance.env_options and isinstance(policies, Solution):
        on_goal = policies.instance.usual_on_goal
    elif on_goal is not None:
        check_choice(on_goal, "on_goal mode", ["stay", "vanish"])
    instance = instance.with_on_goal(on_goal)
    tables, horizon = tables_of(instance, policies, horizon)
    runs = ForwardPass(instance, tables)
    while runs.time < horizon:
        runs.advance(horizon)
    tails = _tails(instance, tables, runs)
    costs = [tail.cost() for tail in tails.values()]
    settles = math.isfinite(sum(costs))

    runs.keep_only([agent for group in _sharing(tails) for agent in group])
    if settles:
        _follow_tails(runs, can_loop=not instance.graph.moves_always_succeed)
    safe = len(runs.conflicts) == 0
    if safe:
        tails = _tails(instance, tables, runs)
        pairs = {pair for group in _sharing(tails) for pair in combinations(group, 2)}
        safe = not any(can_meet(tails[one], tails[other]) for one, other in pairs)

    bound = runs.expected_conflicts + float(runs.under_way["mass"].sum()) if settles else 1.0
    unlisted = max(bound - float(runs.conflicts["probability"].sum()), 0.0) if settles else 1.0
    analysis = None if safe else PairAnalysis(instance, tables, runs.conflicts, unlisted)
    bound = 0.0 if safe else min(max(bound, _LEAST_POSITIVE), 1.0)
    return Validation(sum(costs), costs, _conflicts(instance.graph, runs), safe, bound, analysis)
