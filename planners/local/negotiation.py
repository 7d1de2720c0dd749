"""The handshake, worked out from the agents' observations and the map."""

from collections.abc import Mapping

import numpy as np

from ndmapf_env.arrays import Array, IntArray, Records
from ndmapf_env.checks import MAX_AGENTS
from ndmapf_env.compiled.jit import Pinned, kernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import TURNS
from ndmapf_env.sim.handshake import shake_hands
from ndmapf_env.sim.observation import has_vanished
from ndmapf_env.sim.right_of_way import GridTables
from ndmapf_env.sim.transition import AGENT
from planners.local.rule import RightOfWayRule


@kernel
def _shake_hands(grid_tables: GridTables, marks: IntArray, agents: Records, time: int) -> None:
    shake_hands(grid_tables, marks, agents, time)


_pinned_shake_hands = Pinned(_shake_hands)


class Negotiation:
    """Plays the handshakes of one episode. It keeps the move that each agent has begun."""

    def __init__(self, rule: RightOfWayRule) -> None:
        self._rule = rule
        self._marks = np.zeros(rule.grid.num_vertices, np.int32)
        self._begun = np.zeros(MAX_AGENTS, np.int8)

    def granted(self, seen: Mapping[str, Array], announced: IntArray) -> IntArray:
        """Return the announced actions, with a wait for each that is refused. `seen` has all agents."""
        agents, vertices = seen["agent"].ravel(), seen["vertex"].ravel()
        self._rule.check(seen["view"], vertices)
        in_transit = ~seen["action_mask"][:, 1:].any(axis=1) & (self._begun[agents] != WAIT)
        team: Records = np.zeros(len(agents), AGENT)
        team["vertex"], team["elapsed"], team["gone"] = vertices, in_transit, has_vanished(seen)
        announced = announced * (seen["action_mask"][np.arange(len(agents)), announced] != 0)
        turns = announced * (TURNS[seen["heading"].ravel(), announced] > 0) if "heading" in seen else WAIT
        team["action"] = np.where(in_transit, self._begun[agents], announced - turns)
        _pinned_shake_hands(self._rule.grid_tables, self._marks, team, int(seen["time"].max()))
        self._begun[agents] = np.where(team["forbidden"], WAIT, team["action"])
        return self._begun[agents].astype(np.int64) * ~in_transit + turns
