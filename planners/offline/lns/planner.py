"""PolicyLNS, an anytime planner.

It applies large neighbourhood search (Li et al., 2021) to policies instead of paths.
"""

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
    """This planner finds good policies for many agents, and improves them until its time is up.

    Args:
        time_limit: The most seconds to plan for. The default is 10, or no limit if `iterations` is given.
        risk: The highest allowed probability of any collision, which is proven. With 0 the policies are safe.
        seed: The seed of the search's random choices.
        iterations: The most iterations of the search. Without a time limit, the result is reproducible.
        memory_limit: The most memory to use in GB, on top of what the process already holds.

    Examples:
        >>> from ndmapf_env import preset
        >>> solution = PolicyLNS(risk=0.01, iterations=5).plan(preset("tiny")(0))
        >>> solution.collision_bound <= 0.01
        True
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
