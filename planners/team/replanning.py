"""Replanning during an episode. It counts work instead of time, so the episode is reproducible."""

import math
import random

from ndmapf_env.draws import new_rng_state
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.classical.lacam import ConfigurationSearch
from planners.classical.path_lns import NominalDurations, PathLNS
from planners.classical.plan import Plan
from planners.classical.safe_intervals import Starts

_ITERATIONS_AFTER_A_REPAIR = 10
_ITERATIONS_AFTER_A_NEW_PLAN = 3  # for each agent
_PASSES = 3
_SEARCH_STEPS = 4  # times the longest trip
_AGENT_STEPS = 3_000_000  # of a search without wrong turns

# The work on improvements is counted in labels of the path search, for each agent.
_EPISODE_WORK = 15_000
_MOST_WORK = 600  # for one improvement
_SHARE_OF_THE_REST = 0.03  # so that the work tapers off in a long episode
_LOADING_WORK = 30
_LEAST_AGENTS = 48  # A smaller team gets the work of this many.


class Replanner:
    """Repairs a plan or makes a new one.

    A plan may be partial: an agent without a path stays, and the others go around it.
    """

    def __init__(self, problem: ClassicalInstance, nominal: NominalDurations, seed: int) -> None:
        self._problem = problem
        self._lns = PathLNS(problem.tables, nominal, seed)
        self._random = random.Random(seed)
        self._rng_state = new_rng_state(seed)
        self._work_left = float(_EPISODE_WORK)

    @property
    def can_improve(self) -> bool:
        """Whether any of the episode's work is left. It runs out, so in the end one plan is followed."""
        return self._work_left > 0

    def improved(self, rest: Plan, starts: Starts) -> Plan:
        """Return a plan that is estimated to be no worse than `rest`, now that some agents are held up."""
        work = min(_MOST_WORK, _SHARE_OF_THE_REST * self._work_left)
        self._work_left -= work + _LOADING_WORK
        lns = self._lns
        lns.load(rest, starts)
        before = lns.cost
        lns.improve(Budget.unlimited(), math.inf, work * max(len(starts.vertices), _LEAST_AGENTS))
        return lns.plan if lns.cost <= before else rest

    def repaired(self, rest: Plan, starts: Starts, off_path: list[int]) -> Plan:
        """Return the plan `rest` with new paths for the agents that are off their paths, and so have no moves
        in it.
        """
        lns = self._lns
        lns.load(rest, starts, off_path)
        if not all(map(lns.repair, off_path)):
            return self.from_scratch(starts, Budget.unlimited())
        for agent in lns.unplanned:
            lns.repair(agent)
        lns.improve(Budget.unlimited(), _ITERATIONS_AFTER_A_REPAIR)
        return lns.plan

    def from_scratch(self, starts: Starts, budget: Budget) -> Plan:
        """Return a new plan.

        It tries prioritised planning first, which with wrong turns succeeds more often than LaCAM.
        """
        lns = self._lns
        positions = starts.vertices
        lns.load(Plan.idle(len(positions)), starts)
        for _ in range(_PASSES):
            for agent in self._random.sample(lns.unplanned, len(lns.unplanned)):
                budget.check()
                lns.repair(agent)
        if lns.unplanned:
            search = ConfigurationSearch(self._problem, positions, self._rng_state)
            steps = math.ceil(_SEARCH_STEPS * self._problem.longest_trip)
            if (
                not self._problem.graph.has_wrong_turns
            ):  # The search is complete there, and worth waiting for.
                steps = max(steps, _AGENT_STEPS // len(positions))
            if plan := search.run(budget, steps):
                lns.load(plan, starts)
        lns.improve(budget, _ITERATIONS_AFTER_A_NEW_PLAN * len(positions))
        return lns.plan
