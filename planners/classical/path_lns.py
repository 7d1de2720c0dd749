"""Large neighbourhood search over the paths of a classical plan (MAPF-LNS; Li et al., 2021 and 2022).

Unlike MAPF-LNS, it minimises an estimate of the cost under delays instead of the plan's length. It also
accepts slightly worse plans, as simulated annealing does.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray
from ndmapf_env.draws import new_rng_state
from planners.bandit import Bandit
from planners.budget import Budget
from planners.classical.destroy_repair import LNSBatch, Neighbourhood, replan
from planners.classical.instance import NOBODY, MoveTables
from planners.classical.neighbourhoods import BLOCKING, NEARBY, RANDOM
from planners.classical.plan import Plan, retimed
from planners.classical.safe_intervals import Starts, plan_of, safe_interval_table
from planners.classical.sipp import SIPPSearch


class NominalDurations(NamedTuple):
    """The fixed durations that a plan assumes, and the slack that allows for delays."""

    durations: FloatArray  # (vertex, action), nominal
    slack: float  # how long after its release time an agent is expected to get through
    gap: float = 0.0  # how much longer a vertex stays reserved after a move from it that can fail


class _SearchLimits(NamedTuple):
    inflation: float  # the inflation of the heuristic (weighted A*), which trades path cost for search time
    most_labels: int


_TEMPERATURE = 1.0  # at first; it falls to 0. A loss of about this many steps is accepted.
_THOROUGH = _SearchLimits(0.003, 1 << 16)
_SEARCH_LIMITS = (_THOROUGH, _SearchLimits(0.2, 6000), _SearchLimits(0.8, 3000))
_LARGEST_GROUP = 16
_NEIGHBOURHOODS = (
    (RANDOM, 1),
    *((rule, size) for rule in (BLOCKING, NEARBY, RANDOM) for size in (2, 4, 8, _LARGEST_GROUP)),
)
_BATCH_WORK = 1000  # labels: about a millisecond
_WORK_FOR_A_RETIMING = 20  # labels for each move and vertex, so that retiming takes a small share of the time
_CROWDED = 0.7  # of the room for reservations
_REPAIRS = ((RANDOM, 1), *((rule, size) for size in (2, 3, 4, 6, 8) for rule in (NEARBY, BLOCKING)))


class PathLNS:
    """Improves a plan. It holds a valid plan at every moment, even when the budget runs out."""

    def __init__(self, tables: MoveTables, nominal: NominalDurations, seed: int) -> None:
        self._tables = tables
        self._nominal = nominal
        rng = random.Random(seed)
        self._neighbourhoods = Bandit(_NEIGHBOURHOODS, rng)
        self._limits = Bandit(_SEARCH_LIMITS, rng)
        self._search = SIPPSearch.empty(_THOROUGH.most_labels, new_rng_state(rng.getrandbits(64)))
        self.iterations = 0

    def load(self, plan: Plan, starts: Starts, absent: Sequence[int] = ()) -> None:
        """Begin from a plan's temporal plan graph.

        The `absent` agents have no moves in it, and need `repair`.
        """
        tables = self._tables
        durations, slack, gap = self._nominal
        self._starts = starts
        self._work_left = _WORK_FOR_A_RETIMING * (len(plan.begin) + len(tables.moves) + 1000)
        self._table = safe_interval_table(
            tables,
            retimed(tables, plan, durations, starts.lead(plan), gap),
            starts,
            absent,
            durations,
            slack,
            gap,
        )
        self._search = self._search.fitting(self._table)
        self._group = Neighbourhood.empty(_LARGEST_GROUP, self._table)

    @property
    def plan(self) -> Plan:
        return plan_of(self._table)

    @property
    def cost(self) -> float:
        """The safe-interval table's estimate."""
        return float(self._table.totals["cost"][0])

    def _play(self, batch: LNSBatch, limits: _SearchLimits) -> int:
        query = self._search.query
        query["inflation"], query["most_labels"] = limits
        self.iterations += replan(self._tables, self._table, self._search, self._group, batch)
        return int(query["work"][0])

    @property
    def unplanned(self) -> list[int]:
        """The agents that have no path to their goals yet."""
        agents = self._table.agents
        is_away = (agents["path_moves"] == 0) & (self._starts.vertices != self._tables.goals)
        return np.flatnonzero(is_away | ~agents["entered"]).tolist()

    def repair(self, agent: int) -> bool:
        """Find a path for a stranded agent, if need be together with some around it."""
        if self._table.totals["allocated"][0] > _CROWDED * len(self._table.reservations):
            self._reload()
        for rule, size in _REPAIRS:
            if agent not in self.unplanned:
                return True
            self._play(LNSBatch(rule, size, agent, math.inf, 1, 1), _THOROUGH)
        return agent not in self.unplanned

    def _reload(self) -> None:
        """Rebuild the table, which drops needless waits and makes room for reservations."""
        self.load(self.plan, self._starts, np.flatnonzero(~self._table.agents["entered"]).tolist())

    def improve(self, budget: Budget, iterations: float, most_work: float = math.inf) -> None:
        """Use up the budget's time, this many iterations or this many labels.

        It stops sooner if every agent has its own optimum.
        """
        vertices, ready, _, headings = self._starts
        columns = headings * len(self._tables.moves) + vertices
        least = self._tables.cost_to_go[np.arange(len(vertices)), columns].sum(dtype=float) + ready.sum()
        work_left = most_work
        seconds = budget.left
        end = self.iterations + iterations
        while self.iterations < end and work_left > 0 and self.cost > least * (1 + 1e-6):
            budget.check()
            time_left = budget.left / seconds if seconds < math.inf else 1.0
            tries_left = (end - self.iterations) / iterations if iterations < math.inf else 1.0
            labels_left = work_left / most_work if most_work < math.inf else 1.0
            temperature = _TEMPERATURE * min(time_left, tries_left, labels_left)
            rule, size = self._neighbourhoods.choose()
            limits = self._limits.choose()
            before = self.cost
            most_tries = int(min(end - self.iterations, _BATCH_WORK))
            work = self._play(LNSBatch(rule, size, NOBODY, temperature, most_tries, _BATCH_WORK), limits)
            self._neighbourhoods.reward(before - self.cost, work)
            self._limits.reward(before - self.cost, work)
            work_left -= work or _BATCH_WORK  # All agents that it has drawn may have to keep their paths.
            self._work_left -= work
            if self._work_left < 0:
                self._reload()
