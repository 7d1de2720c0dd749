"""Planning again during an episode. Work is counted here, not timed, so that the episode repeats."""

import math
import random

from ndmapf_env.arrays import IntArray
from ndmapf_env.draws import new_dice
from planners.budget import Budget
from planners.classical.lacam import ConfigurationSearch
from planners.classical.plan import Plan
from planners.classical.refiner import Pace, Refiner
from planners.classical.team import Problem

_ITERATIONS_AFTER_A_REPAIR = 10
_ITERATIONS_AFTER_A_NEW_PLAN = 3  # for each agent
_PASSES = 3
_SEARCH_STEPS = 4  # times the longest trip


class Mender:
    """Its plans may be partial: an agent for which no way is found stays, and the others go round it."""

    def __init__(self, problem: Problem, pace: Pace, seed: int) -> None:
        self._problem = problem
        self._refiner = Refiner(problem.team, pace, seed)
        self._random = random.Random(seed)
        self._dice = new_dice(seed)

    def mended(self, rest: Plan, positions: IntArray, astray: list[int]) -> Plan:
        """`rest` has no moves for the agents that have gone astray."""
        refiner = self._refiner
        refiner.load(rest, positions, astray)
        if not all(map(refiner.repair, astray)):
            return self.anew(positions, Budget.unlimited())
        for agent in refiner.stranded:
            refiner.repair(agent)
        refiner.improve(Budget.unlimited(), _ITERATIONS_AFTER_A_REPAIR)
        return refiner.plan

    def anew(self, positions: IntArray, budget: Budget) -> Plan:
        """Agents are planned one by one first. With wrong turns that succeeds more often than LaCAM."""
        refiner = self._refiner
        refiner.load(Plan.idle(len(positions)), positions)
        for _ in range(_PASSES):
            for agent in self._random.sample(refiner.stranded, len(refiner.stranded)):
                budget.check()
                refiner.repair(agent)
        if refiner.stranded:
            search = ConfigurationSearch(self._problem, positions, self._dice)
            if plan := search.run(budget, math.ceil(_SEARCH_STEPS * self._problem.longest_trip)):
                refiner.load(plan, positions)
        refiner.improve(budget, _ITERATIONS_AFTER_A_NEW_PLAN * len(positions))
        return refiner.plan
