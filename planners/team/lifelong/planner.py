"""LaCAM's controller for lifelong goals: windowed PIBT with LNS, after Jiang et al. (2024).

Unlike in that paper, a move reserves every vertex on which it can end, and agents may be in transit.
"""

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import Pinned
from ndmapf_env.draws import new_rng_state
from ndmapf_env.model.graph import WAIT
from planners.classical.pibt import PIBTStep
from planners.team.lifelong.priorities import GoalPriorities
from planners.team.lifelong.tables import LifelongTables
from planners.team.lifelong.window import Window
from planners.team.lifelong.window_astar import WindowSearch
from planners.team.lifelong.window_lns import WindowGroup, improve
from planners.team.lifelong.window_pibt import CurrentState, PreviousWindow, advance_window
from planners.team.move_requests import MoveRequests

_HORIZON = 14
_LABELS_FOR_AN_AGENT = 400  # in each step. Three times as many give under 1% more throughput.

_advance_window = Pinned(advance_window)
_improve = Pinned(improve)


class WindowPlanner:
    """Plans on a rolling window. It counts work instead of time, so the episode is reproducible."""

    def __init__(self, known: LifelongTables, seed: int) -> None:
        self._goals = GoalPriorities(known)
        rng_state = new_rng_state(seed)
        self._window = window = Window.empty(self._goals.tables, _HORIZON)
        self._step = PIBTStep.empty(self._goals.tables, rng_state)
        self._past = PreviousWindow.empty(window)
        self._search = WindowSearch.empty(self._goals.tables, window, rng_state)
        self._group = WindowGroup.empty(window)
        self._headings = np.zeros(len(window.agents), np.int64)
        self._requests = MoveRequests(self._goals.tables, self._headings)

    def face(self, headings: IntArray) -> None:
        self._headings[:] = headings

    def head_for(self, goals: IntArray) -> None:
        self._goals.head_for(goals)

    def take_over(self, begun: IntArray) -> None:
        self._window = Window.empty(self._goals.tables, _HORIZON)
        self._window.paths["action"][:, 0] = begun
        self._past = PreviousWindow.empty(self._window)
        self._requests.clear()

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray:
        tables = self._goals.tables
        window = self._window
        self._goals.demote_stalled(vertices)
        busy = self._requests.busy(vertices, in_transit)
        _advance_window(
            tables,
            window,
            self._step,
            self._past,
            CurrentState(vertices, busy, self._goals.order, self._headings),
        )
        _improve(tables, window, self._search, self._group, _LABELS_FOR_AN_AGENT * len(vertices))
        actions = np.where(busy, WAIT, window.paths["action"][:, 0]).astype(np.int64)
        return self._requests.granted(vertices, in_transit, actions) + window.paths["turn"][:, 0]
