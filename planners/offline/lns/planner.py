"""PolicyLNS: the anytime planner."""

import math

from ndmapf_env import Instance
from ndmapf_env.checks import check_float, check_int
from planners.lowlevel.solver import LowLevelSolver
from planners.offline import phases
from planners.offline.base import Planner
from planners.offline.portfolio import Portfolio
from planners.solution import Solution

_DEFAULT_SECONDS = 10


class PolicyLNS(Planner[Solution]):
    """Good policies for many agents, improved until the time is up.

    Args:
        time_limit: In seconds: 10, or none if `iterations` is given.
        risk: With 0 the policies are safe. Otherwise the probability of any collision is proven to be at most
            this.
        seed: Of the search's random choices.
        iterations: A limit on the work. Without a clock the result repeats.
        memory_limit: In GB, on top of what the process holds.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        risk: float = 0.0,
        seed: int = 0,
        *,
        iterations: int | None = None,
        memory_limit: float = 1.5,
    ) -> None:
        default = _DEFAULT_SECONDS if iterations is None else math.inf
        super().__init__(default if time_limit is None else time_limit, memory_limit)
        self.risk = check_float(risk, "risk", 0, 1)
        self.seed = check_int(seed, "seed", 0)
        self.iterations = None if iterations is None else check_int(iterations, "iterations", 0)

    def _solve(self, instance: Instance, low_level: LowLevelSolver) -> Solution:
        iterations = math.inf if self.iterations is None else self.iterations
        portfolio = Portfolio(low_level, proves=False, seed=self.seed, risk=self.risk, iterations=iterations)
        return phases.solve(portfolio)
