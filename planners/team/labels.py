"""A team planner's actions for the states of an episode that someone else may be playing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.model.graph import WAIT, Graph
from ndmapf_env.sim.snapshot import Snapshot
from planners.team.base import OnlineAgent
from planners.team.lacam import LaCAM

_ITERATIONS = 4  # for each agent. A better plan would give way to agents that a learner cannot see.


def expert_lacam(agents: int) -> LaCAM:
    """Return LaCAM with the little work that suits labelling."""
    return LaCAM(iterations=_ITERATIONS * agents)


def _landings(graph: Graph, vertex: int, action: int, elapsed: int) -> set[int]:
    """Return where a move that has lasted this long can still end, by the model."""
    outcomes = graph.outcomes_of(vertex, action)
    possible = [outcome for outcome in outcomes if outcome[2] > elapsed] or outcomes
    return {target for _, target, _ in possible}


def _moves_under_way(now: Snapshot) -> tuple[IntArray, bool]:
    """Return the actions under way, and whether one may end where another agent stands or lands.

    A move that can only be a pause by now counts as a wait.
    """
    begun = np.where(now.elapsed > 0, now.begun, WAIT).astype(np.int64)
    graph = now.instance.graph.plain
    taken = now.vertices[(now.elapsed == 0) & ~((now.vertices == now.goals) & now.instance.vanishes)].tolist()
    for agent in np.flatnonzero(now.elapsed).tolist():
        vertex = int(now.vertices[agent])
        landings = _landings(graph, vertex, int(begun[agent]), int(now.elapsed[agent]))
        if landings == {vertex}:
            begun[agent] = WAIT
        taken += {target for _, target, _ in graph.outcomes_of(vertex, int(begun[agent]))}
    return begun, len(set(taken)) < len(taken)


class Labeller:
    """Labels one episode. It keeps its plan while its labels are played, and otherwise makes a new one.

    A plan needs agents that are not in each other's way already. Where they are, it takes a step of `pibt()`.
    Both planners must have planned the instance.
    """

    def __init__(self, planner: OnlineAgent, pibt: Callable[[], OnlineAgent], first: Snapshot) -> None:
        self._pibt = pibt
        self._controller = planner.controller(first.seed, first.lifelong)
        self._last: Snapshot | None = None
        self._labels = np.zeros(0, np.int64)
        self._is_in_control = True

    def is_of(self, now: Snapshot) -> bool:
        """Return whether this state can be of its episode."""
        last = self._last
        if last is None or last.instance is not now.instance:
            return False
        return (last.seed, last.lifelong) == (now.seed, now.lifelong) and now.time >= last.time

    def _is_unchanged(self, now: Snapshot) -> bool:
        last = self._last
        if last is None or last.time != now.time:
            return False
        columns = ("states", "goals", "begun", "elapsed")
        return all(np.array_equal(getattr(last, name), getattr(now, name)) for name in columns)

    def _was_followed(self, now: Snapshot) -> bool:
        if (last := self._last) is None:
            return now.time == 0
        played = np.where(last.elapsed > 0, last.begun, self._labels)
        return self._is_in_control and now.time == last.time + 1 and np.array_equal(played, now.begun)

    def labels(self, now: Snapshot) -> IntArray:
        """Return an action for each agent. Those in transit wait."""
        if self._is_unchanged(now):
            return self._labels
        controller: Any = self._controller
        if not self._was_followed(now):
            begun, is_crowded = _moves_under_way(now)
            self._is_in_control = not is_crowded
            if is_crowded:
                controller = self._pibt().controller(now.seed + now.time, now.lifelong)
            controller.take_over(begun)
        if now.lifelong:
            controller.head_for(now.goals)
        controller.face(now.headings)
        self._labels = controller.step(now.vertices, now.elapsed > 0)
        self._last = now
        return self._labels
