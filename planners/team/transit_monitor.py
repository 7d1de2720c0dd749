"""What the team can infer about the moves in transit, from the model and how long each has lasted."""

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.model.graph import Graph
from planners.classical.move_tables import NOWHERE

_NOTABLE_STEPS = 2.0  # A smaller change in a move's expected end is not worth a new plan.


class TransitMonitor:
    """Tracks one episode. Its arrays are (agent,)."""

    def __init__(self, graph: Graph, agents: int) -> None:
        self._graph = graph
        self._elapsed = np.zeros(agents, int)
        self._assumed = np.zeros(agents)  # the duration that the plan expects, if that is not the usual one
        self._forecasts: dict[tuple[int, int, int], tuple[int, float]] = {}
        self.landings = np.full(agents, NOWHERE, np.int32)
        """Where each move in transit will end, or NOWHERE if that is not certain."""
        self.remaining = np.zeros(agents)
        """The steps that each move in transit is still expected to take."""

    def _forecast(self, vertex: int, action: int, elapsed: int) -> tuple[int, float]:
        """Return the landing and the remaining steps.

        A move that has outlasted the model is taken to last as long again, and to end as its longest
        outcomes.
        """
        outcomes = self._graph.outcomes_of(vertex, action)
        longest = max((duration for *_, duration in outcomes), default=0)
        possible = [outcome for outcome in outcomes if outcome[2] > min(elapsed, longest - 1)]
        targets = {target for _, target, _ in possible}
        landing = targets.pop() if len(targets) == 1 else NOWHERE
        if elapsed >= longest:
            return landing, elapsed
        total = sum(share for share, *_ in possible)
        return landing, sum(share * duration for share, _, duration in possible) / total - elapsed

    def observe(self, vertices: IntArray, in_transit: BoolArray, begun: IntArray) -> bool:
        """Take in a step. Return whether a long delay or pause has begun, grown or ended.

        `begun` has each agent's latest action.
        """
        has_news = bool(self._assumed[~in_transit].any())
        self._assumed *= in_transit
        self._elapsed = (self._elapsed + 1) * in_transit
        self.landings[:] = NOWHERE
        self.remaining[:] = 0
        for agent in np.flatnonzero(in_transit).tolist():
            key = vertex, action, elapsed = int(vertices[agent]), int(begun[agent]), int(self._elapsed[agent])
            if key not in self._forecasts:
                self._forecasts[key] = self._forecast(*key)
            self.landings[agent], self.remaining[agent] = self._forecasts[key]
            duration = elapsed + self.remaining[agent]
            if (
                duration
                >= (self._assumed[agent] or self._graph.mean_duration[vertex, action]) + _NOTABLE_STEPS
            ):
                self._assumed[agent] = duration
                has_news = True
        return has_news
