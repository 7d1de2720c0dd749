"""LaCAM's controller for lifelong goals: PIBT on a rolling window, refined (after Jiang et al., 2024)."""

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import Pinned
from ndmapf_env.draws import new_dice
from ndmapf_env.model.graph import WAIT
from planners.classical.pibt import Step
from planners.team.lifelong.atlas import Atlas
from planners.team.lifelong.errands import Errands
from planners.team.lifelong.improving import Group, improve
from planners.team.lifelong.rolling import Now, Past, roll_on
from planners.team.lifelong.search import Search
from planners.team.lifelong.window import Window

_HORIZON = 14
_LABELS_FOR_AN_AGENT = 400  # in each step. Three times as many give under 1% more throughput.

_roll_on, _improve = Pinned(roll_on), Pinned(improve)


class WindowPlanner:
    """Work is counted here, not timed, so that the episode repeats."""

    def __init__(self, atlas: Atlas, seed: int) -> None:
        self._errands = Errands(atlas)
        dice = new_dice(seed)
        self._window = window = Window.empty(self._errands.team, _HORIZON)
        self._step = Step.empty(self._errands.team, dice)
        self._past = Past.empty(window)
        self._search = Search.empty(window, dice)
        self._group = Group.empty(window)

    def head_for(self, goals: IntArray) -> None:
        self._errands.head_for(goals)

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray:
        team = self._errands.team
        window = self._window
        self._errands.demote_stalled(vertices)
        _roll_on(team, window, self._step, self._past, Now(vertices, in_transit, self._errands.order))
        _improve(team, window, self._search, self._group, _LABELS_FOR_AN_AGENT * len(vertices))
        return np.where(in_transit, WAIT, window.ways["action"][:, 0]).astype(np.int64)
