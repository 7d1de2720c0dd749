"""Playing a network that was trained without headings where agents must turn.

Such a network picks a direction anew in each step, and would turn back and forth. So an agent keeps the
direction that it has begun to turn to, and prefers to go straight on.
"""

from collections.abc import Mapping

import numpy as np

from ndmapf_env.arrays import Array, FloatArray, IntArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import TURNS
from ndmapf_env.sim.observation import COST_TO_GO
from planners.local.egocentric import MOVES

_TURN_PENALTY = 2.0  # off the score, for each quarter turn. It was tuned on training instances.
_DECISIVE = 1e3


class Steering:
    """Keeps the direction of each agent in a batch of episodes. Arrays are (episode, agent, ...)."""

    def __init__(self, episodes: int) -> None:
        self._directions = np.zeros((episodes, 0), np.int8)

    def _cells(self, seen: Mapping[str, Array], live: IntArray) -> tuple[IntArray, IntArray]:
        agents = seen["agent"][..., 0] if "agent" in seen else np.arange(seen["heading"].shape[1])
        if (missing := agents.max() + 1 - self._directions.shape[1]) > 0:
            self._directions = np.pad(self._directions, [(0, 0), (0, missing)])
        return live[:, None], agents

    def offsets(self, seen: Mapping[str, Array], live: IntArray) -> FloatArray:
        """Return what to add to the scores. A direction that the policy rules out stays so."""
        cells = self._cells(seen, live)
        is_kept = self._directions[cells][..., None] == np.arange(len(MOVES))
        is_kept[..., WAIT] = False
        return _DECISIVE * is_kept - _TURN_PENALTY * TURNS[seen["heading"][..., 0]]

    def keep(self, seen: Mapping[str, Array], live: IntArray, chosen: IntArray) -> None:
        cells = self._cells(seen, live)
        self._directions[cells] = chosen * (TURNS[seen["heading"][..., 0], chosen] > 0)


def turns_while_waiting(seen: Mapping[str, Array]) -> IntArray:
    """Return the action that turns each agent towards its goal, or WAIT if it faces that way already."""
    turns = TURNS[seen["heading"][..., 0]]
    rows, columns = (seen["view"].shape[-1] // 2 + MOVES).T
    is_closer = seen["view"][..., COST_TO_GO, rows, columns] < 0
    best = np.where(is_closer, turns, np.inf).argmin(axis=-1)[..., None]
    return (best * np.take_along_axis((turns > 0) & (seen["action_mask"] != 0), best, axis=-1))[..., 0]
