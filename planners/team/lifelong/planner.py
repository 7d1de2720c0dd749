"""LaCAM's controller for lifelong goals: PIBT on a rolling window, refined (after Jiang et al., 2024)."""

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import Pinned
from ndmapf_env.draws import new_dice
from ndmapf_env.model.graph import WAIT
from planners.classical.pibt import Step
from planners.team.lifelong.goal_order import GoalOrder
from planners.team.lifelong.improving import WindowGroup, improve
from planners.team.lifelong.known_graph import KnownGraph
from planners.team.lifelong.rolling import Now, Past, roll_on
from planners.team.lifelong.search import WindowSearch
from planners.team.lifelong.window import Window

_HORIZON = 14
_LABELS_FOR_AN_AGENT = 400  # in each step. Three times as many give under 1% more throughput.

_roll_on = Pinned(roll_on)
_improve = Pinned(improve)


class WindowPlanner:
    """Work is counted here, not timed, so that the episode repeats."""

    def __init__(self, known: KnownGraph, seed: int) -> None:
        self._goals = GoalOrder(known)
        dice = new_dice(seed)
        self._window = window = Window.empty(self._goals.team, _HORIZON)
        self._step = Step.empty(self._goals.team, dice)
        self._past = Past.empty(window)
        self._search = WindowSearch.empty(window, dice)
        self._group = WindowGroup.empty(window)

    def head_for(self, goals: IntArray) -> None:
        self._goals.head_for(goals)

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray:
        team = self._goals.team
        window = self._window
        self._goals.demote_stalled(vertices)
        _roll_on(team, window, self._step, self._past, Now(vertices, in_transit, self._goals.order))
        _improve(team, window, self._search, self._group, _LABELS_FOR_AN_AGENT * len(vertices))
        return np.where(in_transit, WAIT, window.ways["action"][:, 0]).astype(np.int64)
