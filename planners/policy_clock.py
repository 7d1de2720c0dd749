"""A solution's clock, which starts when the agents are on its starts.

The env's clock may have started sooner.
"""

from collections.abc import Callable

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.model.graph import Graph
from ndmapf_env.protocol import allows_other_moves
from planners.lowlevel.presence import Presence
from planners.observations import Reading
from planners.policy import TIME_SHIFT

_NOT_COVERED = (
    "This solution would begin to play at time {time} from a state that its proof does not cover, and could "
    "collide. To plan again in mid-episode, wait until no agent is in transit, and plan from there."
)

Covers = Callable[[Reading, int], bool]
"""Whether the solution can lead to what is seen, at an own time."""


def is_on_the_starts(seen: Reading, instance: Instance) -> bool:
    return bool((seen.states == instance.start_states[seen.agents]).all())


class PolicyClock:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._began = 0
        self._latest: Reading | None = None

    def of(self, seen: Reading, covers: Covers) -> int:
        if len(seen.agents) == 0:
            return 0
        if seen.time == 0:
            self._began = 0
        elif not self._goes_on(seen):
            self._take_over(seen, covers)
        self._latest = seen
        return max(seen.time - self._began, 0)

    def _goes_on(self, seen: Reading) -> bool:
        """Return whether this is the next step of the current episode, or the same step again."""
        latest = self._latest
        if latest is None or seen.time not in (latest.time, latest.time + 1):
            return False
        is_whole_team = len(seen.agents) == self._instance.num_agents
        is_back = is_on_the_starts(seen, self._instance) and not is_on_the_starts(latest, self._instance)
        return not (is_whole_team and is_back) or bool(seen.in_transit.any())

    def _take_over(self, seen: Reading, covers: Covers) -> None:
        on_the_starts = is_on_the_starts(seen, self._instance)
        can_begin = on_the_starts and not seen.in_transit.any()
        has_played = self._latest is not None
        origins = (self._began, 0) if has_played or not can_begin else ()
        began = next((at for at in origins if at <= seen.time and covers(seen, seen.time - at)), None)
        # An observation does not say which move is under way, so it may be one that the proof leaves out.
        may_collide = seen.in_transit.any() or (began is None and not can_begin)
        if may_collide and not allows_other_moves.get():
            raise InputError(_NOT_COVERED.format(time=seen.time))
        if began is None:
            began = seen.time if on_the_starts else 0
        self._began = began


def _may_hold(presence: Presence, places: IntArray, time: int) -> bool:
    if time > presence.end:
        return bool(np.isin(places, presence.tail).any())
    now = slice(*presence.keys.searchsorted([time << TIME_SHIFT, (time + 1) << TIME_SHIFT]))
    return bool(np.isin(time << TIME_SHIFT | places.astype(np.int64), presence.keys[now]).any())


def may_be_at(graph: Graph, presence: Presence, vertex: int, in_transit: bool, time: int) -> bool:
    """Return whether a presence allows what is observed.

    An observation does not say which move from the vertex is under way, so any will do.
    """
    if not in_transit:
        return _may_hold(presence, np.array([vertex]), time)
    first = graph.outcomes.first
    moves = slice(first[vertex * graph.num_actions + 1], first[(vertex + 1) * graph.num_actions])
    return _may_hold(presence, graph.outcomes.place[moves], time + 1)
