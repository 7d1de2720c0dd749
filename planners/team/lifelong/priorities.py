"""One episode's changing goals, and the agents' order of priority."""

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from planners.team.lifelong.tables import LifelongTables

_PATIENCE = 8  # steps without getting any nearer


class GoalPriorities:
    """Tracks the goals and the priorities.

    `tables` always has the current goals. The agent that has been travelling longest goes first.
    """

    def __init__(self, known: LifelongTables) -> None:
        self._known = known
        self.tables = known.initial_tables()
        self._agents = np.arange(len(self.tables.goals))
        self.order: IntArray = self._agents.copy()
        self._nearest = np.full(len(self._agents), np.inf)
        self._idle = np.zeros(len(self._agents), int)

    def head_for(self, goals: IntArray) -> None:
        has_arrived = goals != self.tables.goals
        if has_arrived.any():
            self.tables.goals[:] = goals
            self.tables.cost_to_go[has_arrived] = self._known.costs_to(goals[has_arrived])
        self._begin_anew(has_arrived)

    def demote_stalled(self, vertices: IntArray) -> BoolArray:
        """Call it once in each step. A fixed order can keep a jam going for ever. Return who has stalled."""
        to_go = self.tables.cost_to_go[self._agents, vertices]
        self._idle = np.where(to_go < self._nearest, 0, self._idle + 1)
        self._nearest = np.minimum(self._nearest, to_go)
        has_stalled = self._idle > _PATIENCE
        self._begin_anew(has_stalled)
        return has_stalled

    def _begin_anew(self, chosen: BoolArray) -> None:
        self._nearest[chosen] = np.inf
        self.order = self.order[chosen[self.order].argsort(kind="stable")]
